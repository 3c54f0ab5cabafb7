"""The one way in: from an office's file or a frame to a checked, tidy table."""
