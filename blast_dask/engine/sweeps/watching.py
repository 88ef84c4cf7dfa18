"""Checksums of slabs, which tell whether a sweep read the same values as the first one did."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from blast_dask.errors import BlastError

# By the start of the slab: its checksum, and if it is computed, the sum of its absolute values.
Checksums: TypeAlias = dict[str, tuple[int, float]]
# Those of each cut, by its number.
Digest: TypeAlias = dict[str, Checksums]

# A computed array may differ in its last digits from one processor to another.
_ROUNDING = 1e-6


class ChangedDataError(BlastError):
    """The results so far may blend old values with new ones."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The studies changed while they were being read, so the run has stopped and its work "
            "is dropped. Run it again, and leave the inputs as they are until it has finished."
        )


@dataclass
class Watch:
    """In one task, takes the checksum of each slab, and compares it with any that is `expected`.

    Attributes
    ----------
    arrays
        How many arrays of the cut, from the first, are studies.
    computed
        Whether any of those is a Dask array.
    """

    arrays: int
    computed: bool
    expected: Mapping[str, tuple[int, float]] = field(default_factory=dict)
    found: Checksums = field(default_factory=dict)

    def fresh(self) -> "Watch":
        return Watch(self.arrays, self.computed, self.expected)

    def see(self, position: int, span: slice, *parts: NDArray[Any]) -> None:
        """Take in the next block of a slab, as contiguous arrays."""
        if position >= self.arrays:
            return
        name = str(span.start)
        checksum, size = self.found[name] if position else (0, 0.0)
        for part in parts:
            checksum = google_crc32c.extend(checksum, part.reshape(-1).view(np.uint8))
            if self.computed:
                size += float(np.abs(part).sum(dtype=float, where=np.isfinite(part)))
        self.found[name] = checksum, size
        if position == self.arrays - 1 and name in self.expected:
            first_checksum, first_size = self.expected[name]
            is_close = self.computed and math.isclose(size, first_size, rel_tol=_ROUNDING)
            if checksum != first_checksum and not is_close:
                raise ChangedDataError


def same_checksums(first: Digest, second: Digest) -> bool:
    def bare(digest: Digest) -> dict[tuple[str, str], int]:
        return {(cut, at): each[0] for cut, slabs in digest.items() for at, each in slabs.items()}

    return bare(first) == bare(second)
