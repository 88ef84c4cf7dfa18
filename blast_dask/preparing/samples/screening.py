"""Leaving out what is no sample, and pointing at what may be none."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.checks.columns import IS_TOTAL, odd_columns
from blast_dask.preparing.matrices.bands import Matrix, WithInserted, as_block, dense, ranges
from blast_dask.preparing.matrices.workspace import Workspace
from blast_dask.preparing.report import Report
from blast_dask.preparing.samples.measures import grids, several_measures
from blast_dask.preparing.source import Source
from blast_dask.preparing.vocabulary import (
    EFFECT,
    P_VALUE,
    is_statistic,
    is_summary,
    is_trait,
    squeezed,
)
from blast_dask.sizes import SIZES
from blast_dask.studies.labels import Labels, numbered, plain_values

_EXCERPT_GENES, _EXCERPT_VALUES, _EXCERPT_PLACES = 1000, 2**19, 8
_MOST_SCREENED = 5000
_MOST_SHOWN = 6
# Columns that are so many times larger than others are in another unit.
_OTHER_UNIT = 200
_RUN = re.compile(r"\.(raw|d|dia|mzml|wiff|idat|cel|bam)(\.gz)?$", re.I)
_P_VALUE, _EFFECT = re.compile(P_VALUE), re.compile(EFFECT)
# Samples have such names too ("FDR_1", a first-degree relative), so values must confirm them.
_ACRONYMS = ("fdr", "lfc")
_ID = re.compile(r".*([a-z]I[Dd]|[\W_](?i:id|number|no|index|rank))s?")
# Beside the columns of a test these are its statistics. Elsewhere they may be samples.
_BESIDE_A_TEST = re.compile(r"stat(istic)?|lr|se|sd|fc|z?score|dispersion|[tbfzp]")
_SUMMARY_WORDS = ("mean", "average", "avg", "median", "total", "sum", "sd", "stdev", "variance")


def restore_samples(source: Source) -> None:
    """Take back the samples that are called like a trait, such as "treatment".

    A table is read before it is known which way round it is, and genes have no traits.
    """
    genes, samples = source.genes, source.samples
    names = [n for n, v in genes.metadata.items() if is_trait(n) and v.dtype.kind in "iuf"]
    if not source.is_table or source.kind == "long table" or samples.labels is None or not names:
        return
    places = [genes.places.get(name, 0) for name in names]
    values = np.array([as_block(genes.metadata.pop(name)) for name in names])
    source.matrix = WithInserted(source.matrix, int(source.is_read_by_gene), places, values)
    samples.labels = np.insert(samples.labels, places, names)
    for name, cells in samples.metadata.items():
        own = plain_values(cells)
        own = own if own.dtype == object else own.astype(float)
        samples.metadata[name] = np.insert(own, places, "" if own.dtype == object else np.nan)


def screen_tables(sources: Mapping[str, Source], workspace: Workspace, report: Report) -> set[str]:
    """Leave out what a heading shows to be no sample, and warn of what only its values do.

    Returns the labels that were warned of.
    """
    tables = {n: s for n, s in sources.items() if s.is_table and s.samples.labels is not None}
    remarks = []
    for name, source in tables.items():
        if len(dropped := _leave_out(source, _by_heading(source))):
            some = report.record_labels("not_samples", name, dropped)
            remarks.append((name, f"left out the statistics and totals ({some})"))
    kept = {name: s.samples.kept(s.sample_count) for name, s in tables.items()}
    screened = [
        n for n, s in tables.items() if s.genes_in == "rows" and len(kept[n]) <= _MOST_SCREENED
    ]
    jobs = [(tables[n].matrix, tables[n].is_read_by_gene, kept[n]) for n in screened]
    suspects: dict[tuple[str, str], list[str]] = defaultdict(list)
    results = workspace.map("Screening", _screen, jobs, None)
    for name, (odd, sizes) in zip(screened, results, strict=True):
        labels = _labels(tables[name])
        _refuse_several_measures(tables[name].place, labels[kept[name]], sizes)
        are_files = 2 * sum(bool(_RUN.search(label)) for label in labels[kept[name]]) > len(sizes)
        ids = [
            at
            for at in odd
            if _ID.fullmatch(labels[at])
            or is_trait(labels[at])
            or odd[at] == IS_TOTAL
            or set(_ACRONYMS) & set(_phrases(labels[at]))
            or (are_files and not _RUN.search(labels[at]))
        ]
        if len(dropped := _leave_out(tables[name], ids)):
            remarks.append((name, f"left out the ids and statistics ({some_of(dropped, 6)})"))
        odd = _named_as_summaries(labels, kept[name]) | odd
        for at in sorted(set(odd) - set(ids)):
            suspects[labels[at], odd[at]].append(name)
    report.say_of_each(remarks)
    if suspects:
        report.say(_suspicion(suspects), doubt=True)
    return {label for label, _ in suspects}


def _refuse_several_measures(place: str, labels: Labels, sizes: NDArray[np.float64]) -> None:
    """Headings alone cannot tell A_height and A_width from A_treated and A_control."""
    seen = sizes[sizes > 0]
    if not len(seen) or seen.max() < _OTHER_UNIT * seen.min():
        return
    for grid in grids(labels):
        own = [sizes[columns] for columns in grid.values()]
        if 0 < _OTHER_UNIT * min(map(np.max, own)) < max(map(np.min, own)):
            raise several_measures(place, list(grid))


def _suspicion(suspects: Mapping[tuple[str, str], list[str]]) -> str:
    shown = [f"{label!r} of {some_of(names, 2)} {how}" for (label, how), names in suspects.items()]
    listed = "; ".join(shown[:_MOST_SHOWN])
    more = [label for label, _ in list(suspects)[_MOST_SHOWN:]]
    return (
        f"Some columns were taken as samples but are unlike the others: {listed}"
        + (f"; also {some_of(dict.fromkeys(more), 20)}" if more else "")
        + ". If they are ids, statistics or totals, leave them out with exclude= (--exclude)."
    )


def _labels(source: Source) -> Labels:
    assert source.samples.labels is not None
    return source.samples.labels


def _leave_out(source: Source, positions: Sequence[int]) -> Labels:
    if len(positions):
        source.samples.ignore(np.isin(np.arange(source.sample_count), positions))
        check_some_are_left(source)
    return _labels(source)[list(positions)]


def check_some_are_left(source: Source) -> None:
    for axis, count in ((source.samples, source.sample_count), (source.genes, source.gene_count)):
        if not len(axis.kept(count)):
            labels = numbered(count) if axis.labels is None else axis.labels
            raise BlastError(
                f"Nothing is left of {source.place} without {some_of(labels)}, which are "
                "excluded or are no samples. Give a table of expression values, or leave it out."
            )


def _by_heading(source: Source) -> list[int]:
    labels, kept = _labels(source), source.samples.kept(source.sample_count)
    if source.genes_in != "rows":
        # People add such rows at the top or the bottom.
        ends = np.union1d(kept[:10], kept[-10:])
        return [int(at) for at in ends if is_summary(labels[at])]
    kept = kept[: 4 * _MOST_SCREENED]
    words = {int(at): [w for w in _phrases(labels[at]) if w not in _ACRONYMS] for at in kept}
    effects = {at: next(filter(_EFFECT.fullmatch, own), None) for at, own in words.items()}
    tests = {at for at, own in words.items() if any(map(_P_VALUE.fullmatch, own))}
    # Where most columns are log ratios or log CPM, that is how the samples were measured.
    usual = {w for w, n in Counter(effects.values()).items() if n > max(1, len(kept) / 2)}
    tests |= {at for at, word in effects.items() if word and (word not in usual)}
    found = tests | {at for at in words if is_summary(labels[at]) or is_statistic(labels[at])}
    if tests or any(map(is_statistic, source.genes.metadata)):
        beside = {at for at in words if _BESIDE_A_TEST.fullmatch(squeezed(labels[at]))}
        are_letters = any(
            len(labels[at]) == 1 and labels[at].isalpha() for at in set(words) - beside
        )
        found |= {at for at in beside if len(labels[at]) > 1 or not are_letters}
    return sorted(found)


def _phrases(heading: str) -> list[str]:
    """Each run of up to three words of a heading, joined."""
    words = re.findall(r"[^\W_]+", heading.lower())
    return ["".join(words[at : at + count]) for count in (1, 2, 3) for at in range(len(words))]


def _named_as_summaries(labels: Labels, kept: NDArray[np.intp]) -> dict[int, str]:
    """Such as "mean_control". A number at the end, as in "total_RNA_2", speaks for a sample."""
    found = [
        int(at)
        for at in kept
        if not labels[at][-1:].isdigit()
        and any(word.lower() in _SUMMARY_WORDS for word in re.findall(r"[A-Z]?[a-z]+", labels[at]))
    ]
    return dict.fromkeys(found if 2 * len(found) < len(kept) else (), "is headed like a summary")


def _screen(
    _: None, matrix: Matrix, by_gene: bool, kept: NDArray[np.intp]
) -> tuple[dict[int, str], NDArray[np.float64]]:
    """How the odd columns differ, and the size of each kept column's values."""
    genes, samples = matrix.shape[:: 1 if by_gene else -1]
    count = min(genes, _EXCERPT_GENES, _EXCERPT_VALUES // len(kept))
    if by_gene:
        # From several places, since tables are often sorted.
        length = min(-(-count // _EXCERPT_PLACES), max(1, SIZES.band_values // samples))
        spans = ranges(genes, max(length, -(-genes // _EXCERPT_PLACES)))
        parts = [dense(matrix.read(start, min(stop, start + length))) for start, stop in spans]
        excerpt = np.vstack(parts).T
    else:
        parts = [dense(matrix.read(*band))[:, :: genes // count].copy() for band in matrix.bands()]
        excerpt = np.vstack(parts)
    excerpt = excerpt[kept]
    is_seen = np.isfinite(excerpt)
    sizes = np.abs(excerpt).sum(axis=1, dtype=float, where=is_seen) / np.maximum(is_seen.sum(1), 1)
    return {int(kept[at]): how for at, how in odd_columns(excerpt).items()}, sizes
