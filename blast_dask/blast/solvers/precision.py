"""Products are made in float32 until that proves too coarse."""

import logging
from typing import Any

from blast_dask.blast.mathematics.ranks import RankRule
from blast_dask.blast.solvers.interface import Compression
from blast_dask.blast.solvers.state import State
from blast_dask.errors import BlastError

logger = logging.getLogger("blast_dask")


def needs_double(compression: Compression[Any], rule: RankRule, state: State[Any]) -> bool:
    """Whether this compression lost digits that matter. If so, the state moves to float64."""
    if state.dtype == "float64" or not compression.too_coarse(rule.depths(state.limits)):
        return False
    use_double(state)
    return True


def too_large() -> BlastError:
    return BlastError("The data are too large to square in float64. Rescale them.")


def use_double(state: State[Any]) -> None:
    if state.dtype == "float64":
        raise too_large()
    logger.info("float32 is too coarse for these data; going on in float64.")
    state.dtype = "float64"
