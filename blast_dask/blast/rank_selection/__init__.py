"""`select_ranks`: the numbers of factors that best predict held-out samples."""
