"""Random numbers that are the same on any scheduler."""
