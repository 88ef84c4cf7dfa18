"""Which effects within cell types the free RNA in the droplets would explain.

Free RNA adds the programs of the cells that it leaked from to all other cells of a sample. So a
difference in it moves one type's program alike in the types that hardly use that program, and
moves the programs that they do use the other way, in proportion to their shares.
"""

import numpy as np
import pandas as pd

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
        effects, shares, found = (
            rows.pivot(index="within", columns="program", values=name)
            for name in ("effect", "mean_score", "found")
        )
        marks = _explained(effects.to_numpy(), shares.to_numpy(), found.to_numpy(bool))
        places = zip(*np.nonzero(marks), strict=True)
        marked += [(*test, effects.index[kind], effects.columns[at]) for kind, at in places]
    return is_found & pd.MultiIndex.from_frame(table[keys]).isin(marked)


def _explained(effects: Array, shares: Array, found: Array) -> Array:
    """The arrays are cell types by programs."""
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
    return np.asarray(found & ((leaked + diluted) * effects >= _EXPLAINED * effects**2))
