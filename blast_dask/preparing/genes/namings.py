"""Choosing, for each source, the column of labels by which its genes are matched."""

import re
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.preparing.genes.identifiers import ids_and_symbols, relabelled
from blast_dask.preparing.genes.renaming import GeneNames, are_transcripts
from blast_dask.preparing.genes.spellings import PLACEHOLDERS
from blast_dask.preparing.report import Report
from blast_dask.preparing.settings import Template
from blast_dask.preparing.source import Source
from blast_dask.preparing.vocabulary import genes_in_by_heading, heads_labels, is_annotation
from blast_dask.studies.labels import Labels, is_numbering, numbered, text_labels

# Another naming must match this many times more genes to be preferred.
_CLEAR_GAIN = 2
# Many probes or transcripts may share a gene's name, but a column with fewer names is a category.
_FEWEST_DISTINCT = 0.15
# Where GCT files, such as GTEx's, keep their symbols.
_IN_GCT = "Description"
_NAMES = re.compile("symbol|name|feature", re.I)


class Namings:
    """The labels of a source's genes, and the other columns that could be."""

    def __init__(self, source: Source) -> None:
        assert source.genes.labels is not None
        self.source, self.labels = source, source.genes.labels
        self._former: dict[str, Labels] = {}

    @property
    def heading(self) -> str:
        is_headed = self.source.genes_in == "rows" or self.source.kind == "AnnData"
        return self.source.corner if is_headed else ""

    @cached_property
    def others(self) -> dict[str, Labels]:
        genes = self.source.genes
        found = {name: _as_labels(name, cells) for name, cells in genes.metadata.items()}
        order = sorted(found, key=lambda name: (not heads_labels(name), not _NAMES.search(name)))
        return genes.other_labels | {n: own for n in order if (own := found[n]) is not None}

    @property
    def may_be_row_numbers(self) -> bool:
        # The coordinates of xarray objects, such as our own stores', are meant as labels.
        is_meant = self.source.kind == "DataArray" or genes_in_by_heading(self.heading) == "rows"
        return not is_meant and all(map(str.isdecimal, self.labels))

    def switch_to(self, name: str) -> None:
        self.labels = self._former[name] = self.others.pop(name)
        self.source.genes.metadata.pop(name, None)

    def ids_and_symbols(self) -> pd.DataFrame:
        own = self.source.genes.labels
        assert own is not None
        return ids_and_symbols(
            self.labels, {self.heading or "own": own} | self._former | self.others
        )


def _as_labels(name: str, cells: Any) -> Labels | None:
    is_named = heads_labels(name)
    is_text = pd.Series(cells).dtype.kind in "OUT"
    if not is_named and (not is_text or (is_annotation(name) and name != _IN_GCT)):
        return None
    labels = text_labels(cells)
    if len(set(labels)) < max(2, _FEWEST_DISTINCT * len(labels)):
        return None
    is_numeric = not any(re.search(r"[^\W\d]", label) for label in labels[:1000])
    is_meant = genes_in_by_heading(name) == "rows" and not is_numbering(labels)
    return None if is_numeric and not is_meant else labels


def choose_labels(
    sources: Mapping[str, Source],
    template: Template | None,
    gene_names: GeneNames | str | None,
    key: Callable[[str], str],
    report: Report,
) -> tuple[dict[str, Labels], dict[str, pd.DataFrame]]:
    """Give the labels to match, and the genes' ids and symbols unless labels are mere positions."""
    namings = {n: Namings(s) for n, s in sources.items() if s.genes.labels is not None}
    bare = {name: source.gene_count for name, source in sources.items() if name not in namings}
    if bare and namings:
        raise BlastError(
            f"The genes of {some_of(bare)} have no labels, but those of {some_of(namings)} do, so "
            "they cannot be matched. Label them all, for example in DataFrames, or none."
        )
    if bare and gene_names is not None:
        raise BlastError("The genes have no labels for gene_names= to replace. Label them first.")
    if bare:
        return dict.fromkeys(bare, numbered(_common_width(bare, template))), {}
    if isinstance(gene_names, str):
        _take_column(namings, gene_names, report)
    _replace_row_numbers(namings, report)
    if isinstance(gene_names, GeneNames):
        _rename(namings, gene_names, report)
    if _check_row_numbers(namings, report):
        return {name: each.labels for name, each in namings.items()}, {}
    _agree(namings, template, key, report)
    labels = {name: each.labels for name, each in namings.items()}
    names = {name: each.ids_and_symbols() for name, each in namings.items()}
    return relabelled(labels, names, template.other_names if template else None, report), names


def _take_column(namings: Mapping[str, Namings], column: str, report: Report) -> None:
    remarks, known = [], dict[str, None]()
    for name, each in namings.items():
        genes = each.source.genes
        columns = genes.other_labels | genes.metadata
        known |= dict.fromkeys(columns)
        if column not in columns:
            remarks.append((name, f"has no {column!r}, so kept its own gene labels"))
            continue
        new = text_labels(columns[column])
        is_named = (new != "") & ~pd.Index(new, dtype=object).isin(PLACEHOLDERS)
        each.source.has_transcripts = are_transcripts(each.labels, each.heading)
        each.labels = np.where(is_named, new, each.labels)
        genes.metadata.pop(column, None)
        kept = (
            f", and kept the labels of {np.sum(~is_named):,} that have none"
            if not is_named.all()
            else ""
        )
        remarks.append((name, f"named the genes by {column!r}{kept}"))
    if column not in known:
        raise BlastError(
            f"There is no file at {column!r}, and no source has such a column for its genes; they "
            f"have {some_of(known, 12) or 'none'}. Correct gene_names= (--gene-names)."
        )
    report.say_of_each(remarks)


def _replace_row_numbers(namings: Mapping[str, Namings], report: Report) -> None:
    digits = {
        name: each for name, each in namings.items() if each.may_be_row_numbers and each.others
    }
    # Once genes have been filtered, row numbers look like Entrez ids, but studies disagree on them.
    first = next(iter(digits.values()), None)
    disagree = any(
        _disagree(first, each) for each in digits.values() if first and each is not first
    )
    remarks = []
    for name, each in digits.items():
        numbers = each.labels.astype(float)
        if disagree or numbers.min() == 0 or numbers.max() <= 2 * len(numbers):
            column = next(iter(each.others))
            each.switch_to(column)
            remarks.append((name, f"its genes are numbered, so took their labels from {column!r}"))
    report.say_of_each(remarks)


def _disagree(left: Namings, right: Namings) -> bool:
    pairs = [set(zip(n.labels, next(iter(n.others.values())), strict=True)) for n in (left, right)]
    shared_names = set.intersection(*({name for _, name in own} for own in pairs))
    return _CLEAR_GAIN * len(pairs[0] & pairs[1]) < len(shared_names)


def _check_row_numbers(namings: Mapping[str, Namings], report: Report) -> bool:
    """Row numbers with no names beside them can match only as positions do."""
    counted_rows = {
        name: each.labels
        for name, each in namings.items()
        if each.may_be_row_numbers and is_numbering(each.labels)
    }
    if not counted_rows or len(namings) == 1:
        return False
    first = next(iter(counted_rows.values()))
    if not all(np.array_equal(each.labels, first) for each in namings.values()):
        sizes = ", ".join(f"{n} has {len(each.labels):,}" for n, each in list(namings.items())[:6])
        raise BlastError(
            f"The genes of {some_of(counted_rows)} are labelled with row numbers "
            f"({some_of(first)}), which do not say what gene a row is, and the sources differ "
            f"({sizes}). Label the genes with their names. If the numbers are ids, head their "
            "column 'gene_id'."
        )
    report.say(
        f"The genes of {some_of(counted_rows)} are labelled with row numbers, so they were matched "
        "by position. Check that all list the same genes in the same order, or label them by name.",
        doubt=True,
    )
    return True


def _rename(namings: Mapping[str, Namings], gene_names: GeneNames, report: Report) -> None:
    remarks = []
    for name, each in namings.items():
        old, new = each.labels, gene_names.look_up(each.labels)
        for other in each.others.values() if _CLEAR_GAIN * np.count_nonzero(new) < len(new) else ():
            if np.count_nonzero(
                by_other := gene_names.look_up(other)
            ) > _CLEAR_GAIN * np.count_nonzero(new):
                old, new = other, by_other
        is_renamed = new.astype(bool)
        if not is_renamed.any():
            continue
        each.source.has_transcripts = are_transcripts(old, each.heading)
        each.labels = np.where(is_renamed, new, each.labels)
        remark = f"renamed {is_renamed.sum():,} of {counted(len(new), 'label')} by gene_names"
        if not is_renamed.all():
            some = report.record_labels("genes_not_renamed", name, each.labels[~is_renamed])
            several = sum(label is None for label in new)
            remark += f", and kept {np.sum(~is_renamed):,} as they were ({some})"
            remark += (
                f", {several:,} of them because it gives them several names" if several else ""
            )
        remarks.append((name, remark))
    report.say_of_each(remarks)
    if not remarks:
        first = next(iter(namings.values())).labels
        report.say(
            f"gene_names renamed nothing: its first column has {some_of(gene_names.exact)}, and "
            f"the genes are {some_of(first)}. Give the old labels first, and the new ones second.",
            doubt=True,
        )


def _agree(
    namings: Mapping[str, Namings],
    template: Template | None,
    key: Callable[[str], str],
    report: Report,
) -> None:
    """Symbols in one study and Ensembl ids in another still match, if a file has both."""
    lists = [*([template.genes] if template else []), *(each.labels for each in namings.values())]
    lead = set(lists[0])
    if all(
        _CLEAR_GAIN * len(lead.intersection(own)) >= min(len(lead), len(own)) for own in lists[1:]
    ):
        return
    if not any(each.others for each in namings.values()):
        return
    options = {
        name: {None: set(map(key, each.labels))}
        | {h: set(map(key, o)) for h, o in each.others.items()}
        for name, each in namings.items()
    }
    first, *rest = options
    leads = {None: set(map(key, template.genes))} if template else options[first]
    followers = list(options) if template else rest
    best: dict[str, str | None] = {}
    most = -1.0
    # First by changing no source but the first, as far as that will do.
    for may_follow in (False, True):
        for heading, genes in leads.items():
            choice, least = {} if template else {first: heading}, len(genes)
            for name in followers:
                found = {
                    h: len(genes & own) for h, own in options[name].items() if may_follow or not h
                }
                top = max(found, key=found.__getitem__)
                choice[name] = top if found[top] > _CLEAR_GAIN * found[None] else None
                least = min(least, found[choice[name]])
            if least > _CLEAR_GAIN * most:
                best, most = choice, least
    remarks = []
    for name, heading in best.items():
        if heading is not None:
            namings[name].switch_to(heading)
            some = some_of(namings[name].labels, 2)
            remarks.append((name, f"matched by its other gene labels ({some})"))
    report.say_of_each(remarks)


def _common_width(widths: dict[str, int], template: Template | None) -> int:
    if template is not None:
        width = template.settings.unlabelled_genes
        if width is None and (template.genes != numbered(len(template.genes))).any():
            raise BlastError(
                f"The genes of {some_of(widths)} have no labels, but those of like= do "
                f"({some_of(template.genes)}). Label them, for example in a DataFrame."
            )
        widths = {"like=": width or len(template.genes), **widths}
    if len(set(widths.values())) > 1:
        sizes = ", ".join(f"{name} has {width:,}" for name, width in list(widths.items())[:8])
        raise BlastError(
            f"Genes without labels are matched by position, but their numbers differ: {sizes}. "
            "Label the genes, or pass genes_in='rows' if the arrays are genes by samples."
        )
    return next(iter(widths.values()))
