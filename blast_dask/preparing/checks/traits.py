"""What the values of sample metadata tell: a code among numbers, or one level spelt twice."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.studies.labels import Labels
from blast_dask.studies.missing_codes import far_codes

_MOST_LEVELS, _MOST_SHOWN = 500, 5
# AA, Aa and aa differ only in case, and are three genotypes.
_GENOTYPE = re.compile(r"(([a-z])/?\2)+")


def code_warnings(columns: Mapping[str, NDArray[Any]]) -> list[str]:
    """Word a warning of codes such as -999. `columns` has each trait over all samples."""
    codes = {name: far_codes(own) for name, own in columns.items() if own.dtype.kind in "iuf"}
    found = [(name, code) for name, own in codes.items() for code in own]
    if not found:
        return []
    shown = "; ".join(
        f"{name!r} has {code:.15g} in {np.sum(columns[name] == code):,} of "
        f"{np.isfinite(columns[name]).sum():,} samples"
        for name, code in found[:_MOST_SHOWN]
    )
    code = f"{found[0][1]:.15g}"
    return [
        f"Some sample metadata have a value far from all others, which may be a code for missing: "
        f"{shown}. Such a trait is not tested until you name the code with na_values=[{code}] "
        f"(--na-values={code})."
    ]


def usual_spellings(values: Labels) -> dict[str, str]:
    """Map each level that differs from a commoner one only in case or spacing to that one."""
    counts, spellings = pd.Series(values).value_counts(sort=False), defaultdict(list)
    for level in map(str, counts.index) if len(counts) <= _MOST_LEVELS else ():
        spellings[" ".join(level.casefold().split())].append(level)
    if all(_GENOTYPE.fullmatch(key) for key in spellings if key):
        return {}
    usual = {level: max(own, key=counts.__getitem__) for own in spellings.values() for level in own}
    return {level: spelling for level, spelling in usual.items() if level != spelling}
