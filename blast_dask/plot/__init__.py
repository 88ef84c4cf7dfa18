"""Pictures of results. Each function returns a matplotlib Figure, and needs the ``plot`` extra."""

from blast_dask.plot.differences import comparison
from blast_dask.plot.factors import loadings, ranks, scores, variance_explained
from blast_dask.plot.gene_programs import program_genes, program_scores, programs
from blast_dask.plot.genes import correlation, network
from blast_dask.plot.meanings import associations, enrichment
from blast_dask.plot.patients import forest, survival, units

__all__ = [
    "associations",
    "comparison",
    "correlation",
    "enrichment",
    "forest",
    "loadings",
    "network",
    "program_genes",
    "program_scores",
    "programs",
    "ranks",
    "scores",
    "survival",
    "units",
    "variance_explained",
]
