"""The settings: their keys, their defaults and how they are loaded."""
