"""Turns a configuration into a checked history and base population."""
