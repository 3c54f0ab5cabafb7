"""Reads a statistical office's file, or a data frame, into a checked and tidy table."""
