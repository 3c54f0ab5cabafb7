"""Finds the table in a sheet of cells, and makes it long."""
