"""The arithmetic of mixtures, on counts in memory."""
