"""A synthetic country, for the demo and for tests."""
