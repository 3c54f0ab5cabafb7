"""Demographic methods: exposure, graduation, imputation, life tables and indicators."""
