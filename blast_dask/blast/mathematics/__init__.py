"""The mathematics of BLAST, which knows no store or graph."""
