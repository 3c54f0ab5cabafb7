"""The SQL views and macros that are stored with the results."""
