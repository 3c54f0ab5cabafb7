"""Exposure, graduation, life tables and indicators."""
