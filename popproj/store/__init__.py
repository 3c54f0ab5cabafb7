"""Writes and queries results, and saves fits for reuse."""
