"""Multi-study factor analysis (BLAST) at genome scale, on Dask, Zarr and xarray."""

from importlib import import_module
from typing import TYPE_CHECKING

from blast_dask._version import __version__
from blast_dask.errors import BlastError, BlastWarning, StoreError

if TYPE_CHECKING:
    from blast_dask import plot
    from blast_dask.analysis.annotating import annotate
    from blast_dask.analysis.covariance import correlation, covariance
    from blast_dask.analysis.evaluation import evaluate
    from blast_dask.analysis.factors import rotate, top_genes
    from blast_dask.analysis.graph_files import write_network
    from blast_dask.analysis.networks import network
    from blast_dask.analysis.prediction import log_likelihood, predict, project
    from blast_dask.analysis.reconstruction import reconstruct
    from blast_dask.analysis.tables import export
    from blast_dask.analysis.variance import variance_explained
    from blast_dask.correction.correct import correct
    from blast_dask.discovery.programs import programs
    from blast_dask.discovery.replication import replicate
    from blast_dask.fitting.fit import fit, plan
    from blast_dask.fitting.select_ranks import select_ranks
    from blast_dask.inputs.prepare import prepare
    from blast_dask.interpretation.association import associate
    from blast_dask.interpretation.enrichment import enrich
    from blast_dask.posterior.sample import sample
    from blast_dask.recipe.analyze import analyze
    from blast_dask.reporting.page import report
    from blast_dask.simulation.simulate import simulate
    from blast_dask.store.fits import open_fit
    from blast_dask.store.programs import open_programs
    from blast_dask.store.studies import open_studies
    from blast_dask.studies.splitting import split

# Names load on first use, so that `blast-dask --help` does not wait for xarray and Dask.
_HOMES = {
    "analyze": "recipe.analyze",
    "annotate": "analysis.annotating",
    "associate": "interpretation.association",
    "correct": "correction.correct",
    "correlation": "analysis.covariance",
    "covariance": "analysis.covariance",
    "enrich": "interpretation.enrichment",
    "evaluate": "analysis.evaluation",
    "export": "analysis.tables",
    "fit": "fitting.fit",
    "log_likelihood": "analysis.prediction",
    "network": "analysis.networks",
    "open_fit": "store.fits",
    "open_programs": "store.programs",
    "open_studies": "store.studies",
    "plan": "fitting.fit",
    "predict": "analysis.prediction",
    "prepare": "inputs.prepare",
    "programs": "discovery.programs",
    "project": "analysis.prediction",
    "reconstruct": "analysis.reconstruction",
    "replicate": "discovery.replication",
    "report": "reporting.page",
    "rotate": "analysis.factors",
    "sample": "posterior.sample",
    "select_ranks": "fitting.select_ranks",
    "simulate": "simulation.simulate",
    "split": "studies.splitting",
    "top_genes": "analysis.factors",
    "variance_explained": "analysis.variance",
    "write_network": "analysis.graph_files",
}

__all__ = [
    "BlastError",
    "BlastWarning",
    "StoreError",
    "__version__",
    "analyze",
    "annotate",
    "associate",
    "correct",
    "correlation",
    "covariance",
    "enrich",
    "evaluate",
    "export",
    "fit",
    "log_likelihood",
    "network",
    "open_fit",
    "open_programs",
    "open_studies",
    "plan",
    "plot",
    "predict",
    "prepare",
    "programs",
    "project",
    "reconstruct",
    "replicate",
    "report",
    "rotate",
    "sample",
    "select_ranks",
    "simulate",
    "split",
    "top_genes",
    "variance_explained",
    "write_network",
]


def __getattr__(name: str) -> object:
    if name == "plot":
        return import_module("blast_dask.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'blast_dask' has no attribute {name!r}")
    return getattr(import_module(f"blast_dask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
