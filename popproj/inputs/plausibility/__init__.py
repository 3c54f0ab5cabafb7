"""Finds tables that are valid but look wrong: in their units, regions, sexes or periods."""
