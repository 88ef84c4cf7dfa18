"""What the values of sample metadata tell: a code among numbers, or one level spelt twice."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import some_of

_CODE = re.compile(r"-[1789]|-?(9+[6-9]|8{2,}|7{2,}|6{3,})")
# In units of the range of the other values.
_FAR = 5
_FEWEST_OTHERS, _MOST_LEVELS, _MOST_SHOWN = 10, 500, 5


def trait_warnings(columns: Mapping[str, NDArray[Any]]) -> list[str]:
    """`columns` has each kind of metadata over all samples."""
    codes = {n: _far_codes(v) for n, v in columns.items() if v.dtype.kind in "iuf"}
    twins = {n: _same_but_for_case(v) for n, v in columns.items() if v.dtype == object}
    lines = []
    if codes := {name: found for name, found in codes.items() if found}:
        shown = [f"{n!r} has {' and '.join(found)}" for n, found in codes.items()][:_MOST_SHOWN]
        code = next(iter(codes.values()))[0].split()[0]
        lines.append(
            f"Some sample metadata have a value far from all others, which may be a code for "
            f"missing: {'; '.join(shown)}. It was kept as a number. If it is a code, name it with "
            f"na_values=[{code}] (--na-values={code})."
        )
    if twins := {name: found for name, found in twins.items() if found}:
        shown = [f"{n!r} has {some_of(found, 4)}" for n, found in twins.items()][:_MOST_SHOWN]
        lines.append(
            f"Some sample metadata have values that differ only in case or spacing, and so count "
            f"as different categories: {'; '.join(shown)}. If they mean the same, spell them alike."
        )
    return lines


def _far_codes(values: NDArray[Any]) -> list[str]:
    distinct, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    ends = [at for at in {0, 1, 2, len(distinct) - 2, len(distinct) - 1} if 0 <= at < len(distinct)]
    coded = sorted(at for at in ends if _CODE.fullmatch(f"{distinct[at]:.15g}"))

    def gap(at: int, fewest: int) -> float:
        others = np.delete(distinct, [at, *coded])
        if len(others) < fewest:
            return 0
        return float(max(others[0] - distinct[at], distinct[at] - others[-1]) / np.ptp(others))

    found = []
    for at in sorted(ends):
        value, repeats = distinct[at], counts[at] > 1
        if at not in coded:
            # Doses also have a repeated value far above the rest, but few values in all.
            is_far = repeats and value != 0 and gap(at, _FEWEST_OTHERS) > _FAR
        elif repeats:
            is_far = gap(at, 2) > (0.5 if value < -1 or len(distinct) > _FEWEST_OTHERS else 1)
        else:
            is_far = abs(value) >= 99 and gap(at, _FEWEST_OTHERS) > _FAR
        if is_far:
            found.append(f"{value:.15g} in {counts[at]:,} of {counts.sum():,} samples")
    return found


def _same_but_for_case(values: NDArray[Any]) -> list[str]:
    levels, spellings = pd.unique(values), defaultdict(list)
    for level in levels if len(levels) <= _MOST_LEVELS else ():
        spellings[" ".join(level.casefold().split())].append(level)
    return [level for key, own in spellings.items() if key and len(own) > 1 for level in own]
