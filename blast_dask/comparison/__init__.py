"""`compare`: the genes and gene sets whose correlations differ between studies."""
