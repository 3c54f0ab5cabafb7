"""Finds the totals in a table, by their names or by arithmetic, and sets them aside."""
