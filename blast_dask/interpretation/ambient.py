"""Which effects within cell types the free RNA in the droplets would explain.

Free RNA is a mixture of the cell types of a sample. More of it moves every type towards that
mixture. Another kind of it moves one type's program alike in the types that hardly use it.
"""

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from blast_dask.interpretation.comparisons import POOLED
from blast_dask.linalg.dense import Array

# A program is foreign to a type that has under this part of its share in the type with the most,
# if that holds for half of the types.
_FOREIGN = 0.25
# Free RNA is not taken to make up more than this part of a cell's counts.
_MOST_LEAKED = 0.4
# An effect is explained if free RNA would give at least this part of it.
_EXPLAINED = 0.5


def is_ambient(table: pd.DataFrame, is_found: pd.Series) -> pd.Series:
    """Mark those of the findings that it would explain. A study's rows follow those over all."""
    keys, marked = ["trait", "term", "within", "program"], []
    pooled = table.assign(found=is_found)[(table["study"] == POOLED) & table["events"].isna()]
    for test, rows in pooled.groupby(keys[:2]):
        tables = rows.pivot(index="within", columns="program")
        effects, errors, shares, found = (
            tables[name].to_numpy(float)
            for name in ("effect", "standard_error", "mean_score", "found")
        )
        expected = (
            _from_more_of_it(effects, errors, shares),
            _from_another_kind(effects, shares, found == 1),
        )
        marks = (found == 1) & np.any(np.multiply(expected, effects) >= _EXPLAINED * effects**2, 0)
        kinds, programs = tables.index, tables["effect"].columns
        places = zip(*np.nonzero(marks), strict=True)
        marked += [(*test, kinds[kind], programs[at]) for kind, at in places]
    return is_found & pd.MultiIndex.from_frame(table[keys]).isin(marked)


def _from_more_of_it(effects: Array, errors: Array, shares: Array) -> Array:
    """Predict each type's effects from the mixture that best fits those of the other types.

    The arrays are cell types by programs.
    """
    weights, expected = np.nan_to_num(1 / errors), np.zeros(effects.shape)
    # By type, program and source: how far a share moves if all counts come from that source.
    moves = np.nan_to_num(shares.T[None] - shares[..., None])
    for kind in range(len(effects)) if len(effects) > 1 else ():
        design = np.delete(moves * weights[..., None], kind, 0).reshape(-1, len(effects))
        seen = np.delete(np.nan_to_num(effects) * weights, kind, 0).ravel()
        fits = {sign: nnls(design, sign * seen) for sign in (1, -1)}
        sign = min(fits, key=lambda each: fits[each][1])
        if fits[sign][0].sum() <= _MOST_LEAKED:
            expected[kind] = sign * moves[kind] @ fits[sign][0]
    return expected


def _from_another_kind(effects: Array, shares: Array, found: Array) -> Array:
    """Return the effects of foreign programs that the other types share, and what they dilute."""
    is_foreign, leaked = shares < _FOREIGN * shares.max(axis=0), np.zeros(effects.shape)
    is_foreign &= 2 * is_foreign.sum(axis=0) >= len(effects)
    is_modest = np.abs(effects) <= _MOST_LEAKED * shares.max(axis=0)
    for kind, program in np.argwhere(is_foreign & is_modest & found):
        others = effects[is_foreign[:, program] & (np.arange(len(effects)) != kind), program]
        # Of two types, the one that lacks the program has no other to be compared with.
        expected = (
            np.median(others) if len(others) else effects[kind, program] * (len(effects) == 2)
        )
        if expected / effects[kind, program] >= _EXPLAINED:
            leaked[kind, program] = effects[kind, program]
    diluted = -leaked.sum(axis=1, keepdims=True) * np.maximum(shares, 0) * (leaked == 0)
    return np.asarray(leaked + diluted)
