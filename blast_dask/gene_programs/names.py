"""A program's name: its strongest genes. It needs nothing else, so it is the same everywhere."""

from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.linalg.dense import Array

# A gene is sure to belong to a program if its local false sign rate is under this.
SURE_LFSR = 0.05
_NAMING_GENES, _MOST_NAMING_GENES = 3, 6
_FALLS = "↓"


def program_names(programs: xr.DataTree | xr.Dataset | pd.DataFrame) -> dict[int, str]:
    """Name each program. Those that would share a name get more genes, and at last their numbers.

    The scores of new samples have no loadings, and carry the names instead. A table of profiles has
    its own.
    """
    if isinstance(programs, pd.DataFrame):
        return dict(enumerate(programs.index))
    if "loadings" not in programs.data_vars:
        labels = programs.coords.get("program_name", programs["program"]).to_numpy()
        return dict(zip(programs["program"].to_numpy().tolist(), map(str, labels), strict=True))
    genes, loadings = programs["gene"].to_numpy(), programs["loadings"].to_numpy()
    rates, numbers = programs["lfsr"].to_numpy(), programs["program"].to_numpy().tolist()
    leading = [
        leading_genes(*own)[:_MOST_NAMING_GENES] for own in zip(loadings.T, rates.T, strict=True)
    ]
    names: dict[int, str] = {}
    for length in range(_NAMING_GENES, _MOST_NAMING_GENES + 1):
        # The same genes in another order would not tell two programs apart.
        uses = Counter(frozenset(top[:length]) for top in leading)
        for number, top, own in zip(numbers, leading, loadings.T, strict=True):
            if number not in names and top.size and uses[frozenset(top[:length])] == 1:
                names[number] = listed_genes(genes, own, top[:length])
    for number, top, own, rate in zip(numbers, leading, loadings.T, rates.T, strict=True):
        listed = listed_genes(genes, own, top[:_NAMING_GENES]) or "no sure gene"
        names.setdefault(number, f"{listed} ({number})")
        if top.size and not rate[top[0]] < SURE_LFSR:
            names[number] += " (none sure)"
    return {number: names[number] for number in numbers}


def has_names(result: xr.DataTree | xr.Dataset) -> bool:
    """Tell programs, which have names, from the factors of a fit."""
    return "lfsr" in result or "program_name" in result


def with_names(table: pd.DataFrame, programs: xr.DataTree | xr.Dataset) -> pd.DataFrame:
    """A table with a column ``program`` gains ``program_name`` at its end."""
    return table.assign(program_name=table["program"].map(program_names(programs)).astype(object))


def sure_genes(loadings: Array, rates: Array) -> Array:
    """Return the positions of one program's sure genes, the strongest first."""
    sure = np.flatnonzero(rates < SURE_LFSR)
    return sure[np.argsort(-np.abs(loadings[sure]), kind="stable")]


def leading_genes(loadings: Array, rates: Array) -> Array:
    """Return a program's sure genes or, if it has none, those that rise with it, by strength."""
    if (sure := sure_genes(loadings, rates)).size:
        return sure
    rising = np.flatnonzero(loadings > 0)
    return rising[np.argsort(-loadings[rising], kind="stable")]


def listed_genes(genes: Array, loadings: Array, chosen: Array) -> str:
    """List the genes that rise, and then, marked by an arrow, those that fall."""
    rising = [str(genes[at]) for at in chosen if loadings[at] >= 0]
    return ", ".join(rising + [f"{genes[at]}{_FALLS}" for at in chosen if loadings[at] < 0])
