"""Gives each column its role, such as region or count, and only on positive evidence."""
