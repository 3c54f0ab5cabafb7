"""From a configuration to a checked history and base population."""
