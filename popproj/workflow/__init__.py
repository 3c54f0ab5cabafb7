"""From a configuration to results: check, fit, project and store."""
