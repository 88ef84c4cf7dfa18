"""`fit` and `plan`, from the call to the result."""
