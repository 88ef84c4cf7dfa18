"""Passes over the data, slab by slab, and the run that holds their checkpoints and output."""
