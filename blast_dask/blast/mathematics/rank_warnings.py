"""What a fit says when its ranks deserve a look."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blast_dask.errors import some_of
from blast_dask.linalg.dense import Array

_MOST_LIKE_WARNINGS = 5


class AtLimit(NamedTuple):
    """A study whose JIC is lowest at the last rank searched, and the rank `taken` for it."""

    name: str
    limit: int
    taken: int
    is_ceiling: bool

    def __str__(self) -> str:
        start = f"JIC of study {self.name!r} is lowest at rank {self.limit}, the last searched"
        if not self.is_ceiling:
            return f"{start}. Raise max_rank, or leave it out."
        used = f"its first local minimum, {self.taken}," if self.taken < self.limit else "that rank"
        return (
            f"{start} (half its samples or genes), so {used} is used. "
            "Look at diagnostics/jic, and give the ranks yourself or use select_ranks."
        )


def at_limit(studies: Sequence[AtLimit]) -> list[str]:
    """One warning for each, or for all if they are many."""
    if len(studies) <= _MOST_LIKE_WARNINGS:
        return list(map(str, studies))
    first, *others = studies
    return [
        f"{first} JIC is lowest at the last rank in {len(others):,} more studies too "
        f"({some_of(each.name for each in others)})."
    ]


def none_shared(spectrum: Array, tau: float) -> str:
    leading = ", ".join(f"{value:.2f}" for value in spectrum[:4])
    admitting = np.floor(100 * (1 - spectrum[0]) + 1) / 100
    return (
        "No shared factor was found: no pattern of genes is alike enough in all studies. On a "
        f"scale from 0 to 1, the most alike score {leading}, and a shared factor needs "
        f"{1 - tau:.2f}, which is 1 - tau; tau={admitting:.2f} (--tau) would admit one. Factors "
        "may be shared by only some of the studies, and programs (blast-dask programs) finds "
        "those. You can also give shared_rank, or choose the ranks with select_ranks "
        "(--select-ranks)."
    )


def capped(shared: int, bound: int, names: Sequence[str], samples: int, factors: int) -> str:
    """Word the warning for studies too small to show `bound` factors, with the first's numbers."""
    which = "that study" if len(names) == 1 else f"{len(names):,} such studies ({some_of(names)})"
    return (
        f"Study {names[0]!r} is so small that it caps the shared rank: its {samples} samples show "
        f"only {factors} factor(s), and a shared factor must be found in every study. The shared "
        f"rank is {shared}, while the larger studies may share up to {bound}. Leave out {which}, "
        "or use programs (blast-dask programs), which needs no factor to be in every study."
    )
