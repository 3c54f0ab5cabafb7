"""Demographic methods: exposure, graduation, life tables and indicators."""
