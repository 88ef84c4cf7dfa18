"""SciPy's own routine for some eigenpairs, called so that other threads run meanwhile.

`scipy.linalg.eigh` holds Python's global lock, so tasks on threads would take turns at it. NumPy's
does not, but finds all eigenpairs, in twice the time.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from blast_dask._compat import lapack_routine

# What the arguments of dsyevr point to.
_TYPES = [{"c": "char", "i": "int", "d": "double"}[letter] for letter in "cccididdiididdiidiiii"]
_SIGNATURE = f"void ({' *, '.join(_TYPES)} *)"


def last_eigenpairs(matrix: NDArray[Any], count: int) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """What ``eigh`` gives for the `count` largest eigenvalues, in float64; None if that fails."""
    size, dsyevr = len(matrix), _dsyevr()
    if not (matrix.shape == (size, size) and 0 < count <= size):
        raise ValueError(f"A matrix of shape {matrix.shape} has no {count} eigenpairs.")
    if dsyevr is None:
        return None
    reals, integers, _ = map(int, lapack.dsyevr_lwork(size, lower=True))
    values, vectors = np.empty(size), np.empty((size, count), order="F")
    found, status, unused = _integer(0), _integer(0), np.zeros(1)
    arguments = [
        *(np.array(letter) for letter in (b"V", b"I", b"L")),
        *(_integer(size), np.array(matrix, float, order="F"), _integer(size)),
        *(unused, unused, _integer(size - count + 1), _integer(size), unused),
        *(found, values, vectors, _integer(size), np.empty(2 * size, np.intc)),
        *(np.empty(reals), _integer(reals), np.empty(integers, np.intc), _integer(integers)),
        status,
    ]
    dsyevr(*(each.ctypes.data for each in arguments))
    # It can come back short when eigenvalues are tied.
    return (values[:count], vectors) if status == 0 and found == count else None


def _integer(value: int) -> NDArray[np.intc]:
    return np.array(value, np.intc)


@cache
def _dsyevr() -> Callable[..., None] | None:
    """None if SciPy's routine takes other types."""
    address, signature = lapack_routine("dsyevr")
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_TYPES))
    return function(address) if signature == _SIGNATURE else None
