"""Reads propop's tables as the sections of a configuration."""
