"""Linear algebra that the methods share. It knows no store or graph."""
