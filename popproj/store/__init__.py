"""Writing and querying results."""
