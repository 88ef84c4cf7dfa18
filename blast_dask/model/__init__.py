"""The mathematics of BLAST, in NumPy and SciPy only."""
