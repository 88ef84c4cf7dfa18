"""Writing a store all or nothing, one writer at a time."""
