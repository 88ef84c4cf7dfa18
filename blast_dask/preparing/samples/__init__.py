"""Which entries of a source are samples, and what is known of them."""
