"""Sizes beyond which input is refused. They lie far above real data, and stop runaway reads."""

from blast_dask.errors import BlastError

MOST_LABELS = 50_000_000
MOST_STUDIES = 20_000
LONGEST_LABEL = 10_000
LONGEST_PREAMBLE = 10_000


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
