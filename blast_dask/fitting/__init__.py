"""A fit, or a choice of ranks, from the call to the result."""
