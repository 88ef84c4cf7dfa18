"""Gene programs, from the call to the result."""
