"""Chunk shapes that suit a fit: it reads whole columns of wide data, whole rows of tall data."""

import math
from collections.abc import Sequence

from blast_dask.sizes import SIZES

_CACHED_PANEL_BYTES = 12 * 2**20
_AMPLE_PANEL = 1536
_LARGEST_PANEL_BYTES = 128 * 2**20


def is_wide(sizes: Sequence[int], genes: int) -> bool:
    """Whether the fit is cheaper in terms of samples (wide) than of genes (tall)."""
    samples = sum(sizes)
    smaller_gram = samples**2 <= len(sizes) * genes**2
    panel_fits = samples * SIZES.narrowest_panel * 4 <= _LARGEST_PANEL_BYTES
    return samples <= genes or (smaller_gram and panel_fits)


def panel_length(length: int, across: int, itemsize: int) -> int:
    """How many of `length` lines, each of `across` values, to multiply at a time."""
    line = across * itemsize
    # Short lines make a panel that is long enough for BLAS and still fits the processor's cache.
    largest = min(SIZES.panel_bytes, max(_CACHED_PANEL_BYTES, _AMPLE_PANEL * line))
    target = min(largest, max(SIZES.smallest_panel_bytes, length * line // 4))
    lines = max(1, target // line, min(SIZES.narrowest_panel, _LARGEST_PANEL_BYTES // line))
    return even_length(length, lines)


def even_length(length: int, most: int) -> int:
    """The piece length, at most `most`, that splits `length` most evenly."""
    return max(1, math.ceil(length / max(1, math.ceil(length / most))))


def study_chunks(sizes: Sequence[int], genes: int, itemsize: int) -> list[tuple[int, int]]:
    """The chunk shape of each study, such that a panel of the fit is one chunk of each."""
    if is_wide(sizes, genes):
        width = panel_length(genes, sum(sizes), itemsize)
        return [(size, width) for size in sizes]
    return [(panel_length(size, genes, itemsize), genes) for size in sizes]
