"""Signs that data will mislead a fit, as plain NumPy functions that return sentences."""
