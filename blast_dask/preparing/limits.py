"""Sizes beyond which input is refused. They lie far above real data, and stop runaway reads."""

from dask.utils import format_bytes

from blast_dask.engine.graphs.resources import own_memory
from blast_dask.errors import BlastError

MOST_LABELS = 50_000_000
MOST_STUDIES = 20_000
LONGEST_LABEL = 10_000
LONGEST_PREAMBLE = 10_000
# The calling process holds so many bytes for each gene of each study, of cells and of other data.
_BYTES_FOR_CELLS, _BYTES_FOR_SAMPLES = 16, 35
# Asking for the memory limit imports distributed, which small inputs are spared.
_SURELY_FITTING_BYTES = 2**28


def check_shape(place: str, shape: tuple[int, ...]) -> None:
    """Refuse anything but a matrix of a workable size, before its labels are made."""
    if len(shape) != 2:
        raise BlastError(
            f"{place} has shape {shape}, but a study is a matrix. Give samples by genes."
        )
    if min(shape) <= 0:
        raise BlastError(
            f"{place} is empty: its shape is {shape}. Give at least one sample and one gene."
        )
    if max(shape) > MOST_LABELS:
        raise BlastError(
            f"{place} has shape {shape}, beyond the limit of {MOST_LABELS:,} samples or genes. "
            "Check that the file is sound, or split it."
        )


def check_room(studies: int, genes: int, are_cells: bool) -> None:
    """Refuse so many studies and genes that their means and variances would not fit in memory."""
    needed = studies * genes * (_BYTES_FOR_CELLS if are_cells else _BYTES_FOR_SAMPLES)
    if needed > _SURELY_FITTING_BYTES and needed > own_memory():
        raise BlastError(
            f"The means and variances of {genes:,} genes in {studies:,} studies need about "
            f"{format_bytes(needed)} in this process, more than the {format_bytes(own_memory())} "
            "here. Group the samples into fewer studies, or use a machine with more memory."
        )
