"""`exclude`: leaving out samples and columns by their labels."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.report import Report
from blast_dask.preparing.samples.screening import check_some_are_left
from blast_dask.preparing.source import Axis, Source
from blast_dask.studies.labels import numbered


def leave_out_excluded(
    sources: Mapping[str, Source], exclude: Sequence[str], report: Report
) -> set[str]:
    """A label holds for every source, and ``source/label`` for that one. Returns the unused."""
    if not exclude:
        return set()
    found: dict[str, list[str]] = {name: [] for name in sources}
    unused = set(exclude)
    # Samples first, so that leaving out sample 7 does not take the Entrez gene 7 with it.
    for of_samples in (True, False):
        wanted = sorted(unused)
        for name, source in sources.items():
            given = {text: text for text in wanted}
            given |= {t.removeprefix(f"{name}/"): t for t in wanted if t.startswith(f"{name}/")}
            axis = source.samples if of_samples else source.genes
            own = _leave_out(axis, source.sample_count if of_samples else None, list(given))
            # A column of words is metadata of the other axis.
            other = source.genes if of_samples else source.samples
            own += [key for key in given if other.metadata.pop(key, None) is not None]
            found[name] += own
            unused -= {*own, *(given[label] for label in own)}
            check_some_are_left(source)
    some = {name: report.record_labels("excluded", name, own) for name, own in found.items() if own}
    report.say_of_each([(n, f"left out {len(found[n]):,} as asked ({some[n]})") for n in some])
    return unused


def unknown_labels(unused: Iterable[str], sources: Mapping[str, Source]) -> BlastError:
    first = next(iter(sources.values())).samples.labels
    return BlastError(
        f"exclude= names {some_of(sorted(unused))}, but no source has such a sample or column, "
        "and no study is called so"
        + ("" if first is None else f"; the samples are called {some_of(first)}")
        + ". Correct it (--exclude). For a pattern of genes, such as 'MT-*', or a file that lists "
        "them, use exclude_genes= (--exclude-genes)."
    )


def _leave_out(axis: Axis, count: int | None, labels: list[str]) -> list[str]:
    """Ignore and return the labels that the axis has. Unlabelled entries go by their number."""
    own = numbered(count or 0) if axis.labels is None else axis.labels
    is_named = pd.Index(own, dtype=object).isin(labels)
    if is_named.any():
        axis.ignore(is_named)
    return list(own[is_named])
