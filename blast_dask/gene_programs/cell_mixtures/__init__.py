"""Programs from the counts of single cells, each of which is a mixture of them."""
