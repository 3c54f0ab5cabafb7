"""Splits the tables by group, and builds each group's history and account."""
