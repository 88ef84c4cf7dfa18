"""Deciding whether each source has its genes in rows or in columns."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.report import Report
from blast_dask.preparing.source import Source
from blast_dask.preparing.vocabulary import genes_in_by_heading
from blast_dask.studies.labels import Labels, genes_in_by_look

_CLEAR_LEAD = 5
_GENOME_SIZED = 2000
_OTHER = {"rows": "columns", "columns": "rows"}


def orient(
    sources: Mapping[str, Source],
    genes_in: str | None,
    known: Labels | None,
    listed: Iterable[Labels],
    report: Report,
) -> None:
    """Set `genes_in` of every source, from the best evidence, or ask for it.

    `known` is the genes of the training data, and `listed` the columns of the sample sheet.
    """
    reasons, doubts = {}, []

    def decide(name: str, axis: str | None, reason: str) -> None:
        if name not in reasons and axis is not None:
            sources[name].genes_in, reasons[name] = axis, reason

    def by_heading(name: str) -> None:
        corner = sources[name].corner
        decide(name, genes_in_by_heading(corner), f"going by the heading {corner!r}")

    for name, source in sources.items():
        decide(name, source.genes_in, source.reason or f"as in every {source.kind}")
        decide(name, genes_in, "as asked")
        look = genes_in_by_look(source.rows.labels, source.columns.labels)
        decide(name, look, "going by the look of the labels")
        if look not in (None, source.genes_in):
            taken = f"has its genes in {source.genes_in}, {reasons[name]}"
            doubts.append((name, f"{taken}, but its labels look like genes in {look}; check that"))
        if source.usually_genes_in is not None:
            by_heading(name)
            decide(name, source.usually_genes_in, f"the default for {source.kind}s")
    if len(reasons) < len(sources):
        genes = set(() if known is None else known)
        genes.update(*(_labels(sources[name], sources[name].genes_in) for name in reasons))
        open_ones = {name: source for name, source in sources.items() if name not in reasons}
        seen = Counter(
            label
            for s in open_ones.values()
            for label in _labels(s, "rows") | _labels(s, "columns")
        )
        repeated = {label for label, count in seen.items() if count > 1}
        for name, source in open_ones.items():
            decide(name, _by_known_genes(source, genes), "whose labels are genes of the others")
            decide(name, _by_overlap(source, repeated), "whose labels the studies have in common")
            by_heading(name)
        for name in reasons.keys() & open_ones.keys():
            genes |= _labels(sources[name], sources[name].genes_in)
        ids = {_r_blind(label) for column in listed for label in column}
        for name, source in open_ones.items():
            decide(name, _by_known_genes(source, genes), "whose labels are genes of the others")
            decide(name, _by_sheet(source, ids), "since the sample sheet has the other labels")
            if name not in reasons:
                raise _unsure(source)
    report.say_of_each(
        [(name, f"genes in {s.genes_in}, {reasons[name]}") for name, s in sources.items()]
    )
    report.say_of_each(doubts, doubt=True)


def _labels(source: Source, axis: str | None) -> set[str]:
    labels = (source.rows if axis == "rows" else source.columns).labels
    return set() if labels is None else set(labels)


def _by_known_genes(source: Source, genes: set[str]) -> str | None:
    found = {axis: len(_labels(source, axis) & genes) for axis in _OTHER}
    return next((a for a in _OTHER if found[a] > _CLEAR_LEAD * found[_OTHER[a]]), None)


def _r_blind(label: str) -> str:
    return re.sub(r"^X(?=\d)|\W", "", label)


def _by_sheet(source: Source, ids: set[str]) -> str | None:
    labels = {axis: set(map(_r_blind, _labels(source, axis))) if ids else set() for axis in _OTHER}
    listed = [axis for axis, own in labels.items() if 2 * len(own & ids) > len(own)]
    return _OTHER[listed[0]] if len(listed) == 1 else None


def _by_overlap(source: Source, repeated: set[str]) -> str | None:
    """Sample ids repeat too (wells, "S1"), so an axis must lead in both count and share."""
    labels = {axis: _labels(source, axis) for axis in _OTHER}
    count = {axis: len(labels[axis] & repeated) for axis in _OTHER}
    share = {axis: count[axis] / max(1, len(labels[axis])) for axis in _OTHER}
    for axis, other in _OTHER.items():
        if count[axis] > _CLEAR_LEAD * count[other] and share[axis] >= max(0.1, 1.5 * share[other]):
            # A few shared ids against many unshared may be samples, with genes named two ways.
            short, long = len(labels[axis]), len(labels[other])
            if short < long and genes_in_by_heading(source.corner) == other:
                return None
            return None if long >= max(_GENOME_SIZED, _CLEAR_LEAD * short) else axis
    return None


def _unsure(source: Source) -> BlastError:
    rows, columns = (
        "unlabelled" if axis.labels is None else some_of(axis.labels)
        for axis in (source.rows, source.columns)
    )
    return BlastError(
        f"Cannot tell whether the genes of {source.place} are its rows ({rows}) or its columns "
        f"({columns}). Say which, with genes_in='rows' or 'columns' (--genes-in)."
    )
