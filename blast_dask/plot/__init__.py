"""Pictures of a fit. Each function returns a matplotlib Figure, and needs the ``plot`` extra."""

from blast_dask.plot.factors import loadings, ranks, scores, variance_explained
from blast_dask.plot.genes import correlation, network

__all__ = ["correlation", "loadings", "network", "ranks", "scores", "variance_explained"]
