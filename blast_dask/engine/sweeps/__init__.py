"""Passes over the data, slab by slab."""
