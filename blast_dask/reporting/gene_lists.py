"""The genes of every program or factor, packed so that a page can hold all of them."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from blast_dask.gene_programs.names import sure_genes
from blast_dask.linalg.dense import Array

# Over all lists of a page, so that its size does not grow with the data.
_MOST_BYTES, _MOST_LABELS = 2_000_000, 120_000
# An lfsr is 1 less a chance near 1, so below about 1e-16 it is only rounding.
_LOADING_STEPS, _RATE_STEPS, _LEAST_RATE = 32767, 4000, 1e-16


@dataclass(frozen=True)
class GeneList:
    """One list, strongest first, as little-endian integers in base 64.

    It may hold fewer genes than its `total`.
    `positions` are among the page's gene labels. A loading counts steps of `loading_step`, and an
    lfsr falls by a power of ten in `rate_steps`.
    """

    total: int
    positions: str
    loadings: str
    loading_step: float
    rates: str | None
    rate_steps: int = _RATE_STEPS


@dataclass(frozen=True)
class GeneIndex:
    """The labels of analysed genes, which are all of them if `are_all`, and of those left out.

    `ids` gives the position in `labels` of each gene that the sources called something else.
    """

    labels: list[str]
    are_all: bool
    position_bytes: int
    left_out: list[str] | None
    ids: dict[str, int]


@dataclass(frozen=True)
class Loadings:
    """The loadings of one program, or of a factor, which has no `rates` and lists every gene."""

    values: Array
    rates: Array | None

    def strongest_first(self) -> Array:
        if self.rates is not None:
            return sure_genes(self.values, self.rates)
        known = np.flatnonzero(~np.isnan(self.values))
        return known[np.argsort(-np.abs(self.values[known]), kind="stable")]


def pack_genes(
    labels: Array,
    components: Sequence[Loadings],
    left_out: Sequence[str] | None,
    ids: Mapping[str, str] | None = None,
) -> tuple[GeneIndex, list[GeneList]]:
    """If there is no room for all, the longest lists lose their weakest genes."""
    orders = [each.strongest_first() for each in components]
    width = 2 if len(labels) <= 2**16 else 4
    are_all = len(labels) <= _MOST_LABELS
    room = _MOST_BYTES // (width + 4) if are_all else _MOST_LABELS
    longest = _longest_list(list(map(len, orders)), room)
    kept = [order[:longest] for order in orders]
    listed = np.arange(len(labels)) if are_all else np.unique(np.concatenate([[0], *kept]))
    lists = [
        _packed(each, top, np.searchsorted(listed, top).astype(f"<u{width}"), len(order))
        for each, top, order in zip(components, kept, orders, strict=True)
    ]
    fits = left_out is not None and len(labels) + len(left_out) <= _MOST_LABELS
    others = list(map(str, left_out)) if fits and left_out is not None else None
    places = {str(label): at for at, label in enumerate(labels[listed])}
    known = ((id_, places[label]) for id_, label in (ids or {}).items() if label in places)
    return GeneIndex(list(places), are_all, width, others, dict(islice(known, _MOST_LABELS))), lists


def _longest_list(lengths: Sequence[int], room: int) -> int:
    """The length to cut at, so that all fit in this room."""
    for done, length in enumerate(sorted(lengths)):
        if length > (share := room // (len(lengths) - done)):
            return share
        room -= length
    return max(lengths, default=0)


def _packed(component: Loadings, top: Array, positions: Array, total: int) -> GeneList:
    values, rates = component.values[top].astype(float), None
    step = float(np.abs(values).max(initial=0) or 1) / _LOADING_STEPS
    if component.rates is not None:
        powers = -np.log10(np.maximum(component.rates[top].astype(float), _LEAST_RATE))
        rates = _text(np.ceil(_RATE_STEPS * powers).astype("<u2"))
    return GeneList(
        total, _text(positions), _text((values / step).round().astype("<i2")), step, rates
    )


def _text(integers: Array) -> str:
    return base64.b64encode(integers.tobytes()).decode()
