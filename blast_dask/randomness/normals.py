"""NumPy's own float32 normals, several times as fast where the compiled loop is installed.

They are most of the cost of the draws. NumPy's sampler calls its generator through a pointer and
branches on every sign. The loop does neither, and gives the same numbers to the last bit.
"""

from collections.abc import Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

try:
    from blast_dask.randomness import _ziggurat as compiled  # type: ignore[attr-defined]
except ImportError:
    compiled = None

Floats: TypeAlias = NDArray[np.float32]

# Enough to reach every layer and the tail.
_COMPARED = 2**15


def is_compiled() -> bool:
    return compiled is not None and _agrees_with_numpy()


def fill_normals(random: np.random.Generator, out: Floats) -> Floats:
    """What ``random.standard_normal(dtype="f", out=out)`` does, for a generator on SFC64."""
    if not is_compiled():
        return random.standard_normal(None, np.float32, out)
    assert out.flags.c_contiguous
    compiled.fill(random, out.reshape(-1))
    return out


def add_around(
    randoms: Sequence[np.random.Generator], means: Floats, spreads: Floats, out: Floats
) -> None:
    """Add such normals to (draw, factor, gene), times `spreads` by draw, plus `means` by factor.

    Each generator serves an equal run of the genes. This works only if `is_compiled`.
    """
    compiled.add_around(randoms, np.ascontiguousarray(means), np.ascontiguousarray(spreads), out)


@cache
def _agrees_with_numpy() -> bool:
    """NumPy may change its sampler one day. Workers with and without the loop must still agree."""
    ours, theirs = (np.random.Generator(np.random.SFC64(0)) for _ in range(2))
    compiled.fill(ours, values := np.empty(_COMPARED, np.float32))
    return np.array_equal(values, theirs.standard_normal(_COMPARED, np.float32))
