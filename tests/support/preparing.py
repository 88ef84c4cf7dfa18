"""Preparing in memory, and looking at what came out."""

import warnings
from pathlib import Path

import blast_dask as bd

FAULTS = Path(__file__).parents[1] / "preparing/faults"


def prepared(sources, **keywords):
    """The studies, and their warnings."""
    with warnings.catch_warnings(action="ignore", category=bd.BlastWarning):
        tree = bd.prepare(sources, None, **keywords)
    return tree, tree.attrs["preparation"]["warnings"]


def first(tree):
    """The first study's values, as samples by genes."""
    return next(iter(tree.children.values()))["expression"].to_pandas()


def report_of(tree):
    return " ".join(tree.attrs["preparation"]["report"])
