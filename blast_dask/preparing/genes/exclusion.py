"""`exclude_genes`: leaving out genes by label, by shell pattern, or by a file that lists them."""

import fnmatch
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.preparing.files import File
from blast_dask.preparing.genes.namings import Namings
from blast_dask.preparing.genes.spellings import without_version
from blast_dask.preparing.report import Report
from blast_dask.preparing.source import Source
from blast_dask.preparing.text.decoding import open_lines
from blast_dask.preparing.vocabulary import heads_labels
from blast_dask.store.location import StorageOptions
from blast_dask.studies.labels import Labels, text_labels

_FILE_NAME = re.compile(r".*(://.*|\.(txt|tsv|csv|grp|list)(\.gz)?)", re.I)
_WILDCARD = re.compile(r"[*?\[]")


def read_excluded_genes(given: Any, encoding: str | None, options: StorageOptions) -> list[str]:
    """The labels and patterns, with those in each file in its place."""
    items = [given] if isinstance(given, str | os.PathLike) else given
    if isinstance(items, Mapping | bytes | pd.DataFrame) or not isinstance(items, Iterable):
        raise BlastError(
            f"exclude_genes={given!r:.60} is not valid. Give a list of labels or of patterns such "
            "as 'MT-*', or a file with a label on each line."
        )
    found: set[str] = set()
    for item in items:
        is_path = isinstance(item, str) and (_FILE_NAME.fullmatch(item) or os.path.isfile(item))
        if is_path or isinstance(item, os.PathLike):
            found.update(_listed_in(File.of(item, options), encoding))
        else:
            found.update(text_labels([item]))
    return sorted(found - {""})


def _listed_in(file: File, encoding: str | None) -> list[str]:
    if file.is_folder():
        raise BlastError(f"{file.label} is a folder. Give a file with a gene on each line.")
    with open_lines(file, encoding) as text:
        lines = [line for line in text if not line.startswith("#")]
    # Every cell counts, so a table of ids and symbols serves for either. R numbers its rows.
    rows = [[cell.strip('" ') for cell in re.split(r"[\t,;]|(?<=\") ", line)] for line in lines]
    return [cell for row in rows for cell in row[len(row) > 1 and row[0].isdigit() :]]


def leave_out_genes(
    sources: Mapping[str, Source],
    final: Mapping[str, Labels],
    wanted: Sequence[str],
    *,
    ignore_case: bool,
    report: Report,
) -> list[str]:
    """Go by each naming that a source has, and by its `final` labels. Returns what was unused."""
    fold = str.casefold if ignore_case else str
    patterns = {
        text: re.compile(fnmatch.translate(text), re.I if ignore_case else 0)
        for text in wanted
        if _WILDCARD.search(text)
    }
    exact = {without_version(fold(text)): text for text in wanted}
    unused, remarks = set(wanted), []

    def marked(labels: Labels) -> NDArray[np.bool_]:
        hits = [exact.get(without_version(fold(label))) for label in labels]
        for text, pattern in patterns.items():
            if own := [at for at, label in enumerate(labels) if pattern.match(label)]:
                unused.discard(text)
                for at in own:
                    hits[at] = hits[at] or text
        unused.difference_update(hits)
        return np.array(hits, object).astype(bool)

    for name, source in sources.items():
        namings = [final[name]]
        if (own := source.genes.labels) is not None:
            others = Namings(source).others
            namings += [own] if own is not final[name] else []
            namings += [v for n, v in others.items() if heads_labels(n) or "name" in n.lower()]
        is_named = np.any([marked(labels) for labels in namings], axis=0)
        if is_named.all():
            raise BlastError(
                f"exclude_genes= leaves no gene of {source.place}. Narrow it (--exclude-genes)."
            )
        if is_named.any():
            source.genes.ignore(is_named)
            some = report.record_labels("excluded_genes", name, final[name][is_named])
            remarks.append((name, f"left out {counted(is_named.sum(), 'gene')} as asked ({some})"))
    report.say_of_each(remarks)
    return sorted(unused)


def report_unused(
    unused: Sequence[str], wanted: Sequence[str], genes: Labels, report: Report
) -> None:
    """A list may well have genes that the data lack, but a pattern that finds none is a slip."""
    slips = unused if len(unused) == len(wanted) else list(filter(_WILDCARD.search, unused))
    if slips:
        report.say(
            f"exclude_genes= has {some_of(slips)}, which no gene matches; the genes are called "
            f"{some_of(genes)}. Check the spelling and the case (--exclude-genes).",
            doubt=True,
        )
    elif unused:
        report.say(f"No source has {len(unused):,} of the genes to leave out ({some_of(unused)}).")
