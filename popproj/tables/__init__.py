"""The tables that the other packages share: their types, schemas and age labels."""
