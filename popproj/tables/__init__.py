"""Schemas, age labels, and the reading and checking of input."""
