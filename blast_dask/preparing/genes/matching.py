"""Matching genes across sources by their labels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.preparing.genes.exclusion import leave_out_genes, report_unused
from blast_dask.preparing.genes.features import leave_out_other_features
from blast_dask.preparing.genes.namings import choose_labels
from blast_dask.preparing.genes.renaming import GeneNames
from blast_dask.preparing.genes.spellings import (
    NO_LABEL,
    loosest_key,
    overlap,
    respelt,
    without_genome,
    without_non_labels,
    without_version,
)
from blast_dask.preparing.limits import LONGEST_LABEL
from blast_dask.preparing.report import Report
from blast_dask.preparing.settings import PrepareSettings, Template
from blast_dask.preparing.source import Source
from blast_dask.preparing.vocabulary import SUMMARY_ROWS
from blast_dask.studies.labels import GENE_ID, GENE_SYMBOL, Labels, as_r_name

# Shares of the smallest gene set: below the first, matches are taken for accidents.
_TOO_FEW, _FEW = 0.01, 0.2
_LIKE = "like="
_SPELLINGS = {
    without_genome: "Took the genome's name off the genes",
    without_version: "Took the versions off the genes' ids",
    as_r_name: "Allowed for R's changes to the genes' names",
}


@dataclass(frozen=True)
class GeneMap:
    """Where the columns of one source go.

    Attributes
    ----------
    labels
        The label of each column.
    targets
        Each column's position among the matched genes, or -1.
    is_gene
        False for summary rows and other features, which count towards nothing.
    matched_labels
        Each column's label in the spelling of all sources, or `NO_LABEL`.
    other_names
        Each column's id and symbol; None if the genes have no labels.
    """

    labels: Labels
    targets: NDArray[np.intp]
    is_gene: NDArray[np.bool_]
    matched_labels: Labels
    other_names: pd.DataFrame | None

    @cached_property
    def listed(self) -> NDArray[np.intp]:
        """The positions of the matched genes that this source has, ascending."""
        return np.unique(self.targets[self.targets >= 0])

    def onto(self, genes: NDArray[np.intp]) -> "GeneMap":
        """The map to these matched genes alone, in their order. The source has them all."""
        # One spare place at the end, so that -1 maps to -1.
        positions = np.full(self.targets.max() + 2, -1)
        positions[genes] = np.arange(len(genes))
        return replace(self, targets=positions[self.targets])


def unmatched_labels(maps: Iterable[GeneMap], kept: Labels) -> Labels:
    """The sources' genes that are not among those kept."""
    labels: set[str] = set()
    for each in maps:
        labels.update(each.labels)
    return np.array(sorted(labels.difference(kept, [NO_LABEL])), object)


def other_names(maps: Iterable[GeneMap], template: Template | None) -> pd.DataFrame:
    """Give each label's id and symbol, from the training data or the first source that has one."""
    names = (
        pd.DataFrame(columns=[GENE_ID, GENE_SYMBOL]) if template is None else template.other_names
    )
    for each in maps:
        if each.other_names is None:
            continue
        own = each.other_names.set_axis(_index(each.matched_labels))
        own = own[~own.index.duplicated() & own.index.notna()]
        if not own.equals(names):
            names = names.mask(names == "").combine_first(own).fillna("") if len(names) else own
    return names


def match_genes(
    sources: Mapping[str, Source],
    study_counts: Mapping[str, int],
    template: Template | None,
    gene_names: GeneNames | str | None,
    settings: PrepareSettings,
    report: Report,
) -> tuple[Labels, dict[str, GeneMap]]:
    """The genes that enough studies list, in the order of the template or else of the sources.

    `study_counts` is the number of studies that each source is split into.
    """
    leave_out_other_features(sources, report)
    given, names = choose_labels(
        sources, template, gene_names, loosest_key(settings.ignore_case), report
    )
    if wanted := settings.exclude_genes:
        unused = leave_out_genes(
            sources, given, wanted, ignore_case=settings.ignore_case, report=report
        )
        if template is None:
            report_unused(unused, wanted, next(iter(given.values())), report)
    is_gene = {name: _is_gene(source, given[name]) for name, source in sources.items()}
    usable = {
        name: np.where(is_gene[name] & (own != ""), own, NO_LABEL) for name, own in given.items()
    }
    known, hint = None if template is None else template.genes, ""
    if by_label := bool(names):
        spellings = None if template is None else template.other_names.index.to_numpy()
        usable = without_non_labels(usable, len(sources) > 1, report)
        usable, hint = _one_spelling(usable, spellings, settings.ignore_case, report)
    lists = {} if known is None else {_LIKE: _index(known).unique()}
    for name, own in usable.items():
        lists[name] = _index(own).dropna().unique()
        if not len(lists[name]):
            raise BlastError(f"{sources[name].place} has only empty gene labels. Fill them in.")
    common = next(iter(lists.values()))
    for own in lists.values():
        common = common[own.get_indexer(common) >= 0]
    in_all = shared = len(common)
    fewest = min(settings.min_studies or 0, sum(study_counts.values()))
    if fewest:
        common, shared = _listed_by_enough(lists, study_counts, fewest)
    _check_overlap(shared, common, lists, sources, hint, report)

    maps = {}
    for name, own in usable.items():
        targets = common.get_indexer(_index(own))
        maps[name] = GeneMap(given[name], targets, is_gene[name], own, names.get(name))
        unmatched = lists[name][common.get_indexer(lists[name]) < 0]
        report.record_labels("unmatched_genes", name, unmatched)
    _describe_sources(maps, report)
    report.record("genes", "common", in_all)
    if len(lists) > 1:
        sizes = [f"{name} has {len(own):,}" for name, own in lists.items()]
        detail = ", ".join(sizes[:6]) + (", ..." if len(sizes) > 6 else "")
        is_all = all(len(own) == in_all for own in lists.values())
        more = f", and {len(common) - in_all:,} more in {fewest} or more studies"
        rest = (
            "; dropped the rest"
            if any(not own.isin(common).all() for own in lists.values())
            else ""
        )
        report.say(
            f"Matched genes by {'label' if by_label else 'position'}: {in_all:,} in common"
            + more * (len(common) > in_all)
            + (", which is all of them." if is_all else f" ({detail}){rest}.")
        )
    return common.to_numpy(object), maps


def _index(labels: Labels) -> pd.Index:
    return pd.Index(labels, dtype=object)


def _one_spelling(
    labels: dict[str, Labels], known: Labels | None, ignore_case: bool, report: Report
) -> tuple[dict[str, Labels], str]:
    """Match across spellings, and across case if asked. Else say what that would gain."""
    training: list[Labels] = [] if known is None else [known]
    first, *rest = training + list(labels.values())
    if all(np.array_equal(first, own) for own in rest):
        return labels, ""

    def matches(spelt: Mapping[str, Labels]) -> int:
        return overlap([*training, *spelt.values()])

    def in_all(spelt: Mapping[str, Labels]) -> int:
        return len(set.intersection(*map(set, [*training, *spelt.values()])) - {NO_LABEL})

    for key, allowance in _SPELLINGS.items():
        spelt = respelt(labels, known, key, bare=key is not as_r_name)
        if matches(spelt) > matches(labels):
            report.say(
                f"{allowance}: {in_all(spelt):,} genes are in all studies so, and "
                f"{in_all(labels):,} if not."
            )
            labels = spelt
    caseless = respelt(labels, known, str.casefold, bare=False)
    if matches(caseless) == matches(labels):
        return labels, ""
    before, after = in_all(labels), in_all(caseless)
    if ignore_case:
        report.say(f"Ignored case: {after:,} genes are in all studies so, and {before:,} if not.")
        return caseless, ""
    old, new = (np.concatenate(list(each.values())) for each in (labels, caseless))
    at = np.argmax(old != new)
    hint = (
        f"Some labels differ only in case ({new[at]!r} and {old[at]!r}): {after:,} genes would "
        "match with ignore_case=True (--ignore-case). Between species, equal symbols are not "
        "always orthologues, so a table of orthologues in gene_names= is safer."
    )
    return labels, hint


def _describe_sources(maps: Mapping[str, GeneMap], report: Report) -> None:
    remarks = []
    for name, genes in maps.items():
        own = genes.labels
        if summaries := [label for label in own[~genes.is_gene] if label in SUMMARY_ROWS]:
            remarks.append((name, f"left out the summary rows ({some_of(summaries)})"))
        if blank := int(np.sum((own == "") & genes.is_gene)):
            remarks.append((name, f"dropped {counted(blank, 'gene')} with no label"))
    report.say_of_each(remarks)


def describe_merging(
    maps: Mapping[str, GeneMap], adds_up: Mapping[str, bool], report: Report
) -> None:
    remarks = []
    for name, genes in maps.items():
        labels = _index(genes.matched_labels[genes.targets >= 0])
        if len(repeated := labels[labels.duplicated()].unique()):
            some = report.record_labels("merged_genes", name, repeated)
            amount, rule = counted(len(repeated), "gene"), "sum" if adds_up[name] else "mean"
            remarks.append((name, f"merged the repeats of {amount} by their {rule} ({some})"))
    report.say_of_each(remarks)


def _listed_by_enough(
    lists: Mapping[str, pd.Index], study_counts: Mapping[str, int], fewest: int
) -> tuple[pd.Index, int]:
    """Those genes, and the fewest of them that any source has in common with another."""
    codes, union = pd.factorize(np.concatenate([own.to_numpy() for own in lists.values()]))
    lengths = [len(own) for own in lists.values()]
    studies = np.bincount(codes, np.repeat([study_counts.get(n, 0) for n in lists], lengths))
    is_kept = studies >= fewest
    if _LIKE in lists:
        is_kept[len(lists[_LIKE]) :] = False
    # A source that shares nothing names its genes another way, however few studies are asked for.
    is_shared = is_kept & (np.bincount(codes) >= min(2, len(lists)))
    shared = [is_shared[own].sum() for own in np.split(codes, np.cumsum(lengths)[:-1])]
    return _index(union[is_kept]), int(min(shared))


def _is_gene(source: Source, labels: Labels) -> NDArray[np.bool_]:
    for names in (labels, source.samples.labels):
        longest = "" if names is None else max(names, key=len)
        if len(longest) > LONGEST_LABEL:
            raise BlastError(
                f"{source.place} has a label beyond the limit of {LONGEST_LABEL:,} characters "
                f"({longest[:30]!r}...). Check its delimiters and quotation marks."
            )
    is_gene = ~_index(labels).isin(SUMMARY_ROWS)
    return is_gene if source.genes.ignored is None else is_gene & ~source.genes.ignored


def _check_overlap(
    shared: int,
    kept: pd.Index,
    lists: Mapping[str, pd.Index],
    sources: Mapping[str, Source],
    hint: str,
    report: Report,
) -> None:
    """Refuse, or warn of, the loss of genes. `hint` is a cause, if one is known."""
    smallest = min(map(len, lists.values()))
    if shared and shared >= _FEW * smallest:
        # New data are meant to lose the genes that the training data did.
        sizes = (
            {}
            if _LIKE in lists
            else {n: (len(own), own.isin(kept).sum()) for n, own in lists.items()}
        )
        losses = [f"{n!r} keeps {k:,} of {had:,}" for n, (had, k) in sizes.items() if 2 * k < had]
        if losses:
            remedy = "A lower min_studies= (--min-studies) keeps genes that only some studies have."
            shown = ", ".join(losses[:5]) + (", ..." if len(losses) > 5 else "")
            report.say(
                f"Over half of a study's genes are lost, since other studies lack them: {shown}. "
                f"{hint or remedy}",
                doubt=True,
            )
        elif hint:
            report.say(hint, doubt=True)
        return
    # Of many studies, show the first and those that agree with it least.
    first = next(iter(lists.values()))
    order = sorted(lists, key=lambda n: (lists[n] is not first, lists[n].isin(first).sum()))
    shown = "; ".join(f"{name} has {some_of(lists[name]) or 'none'}" for name in order[:6])
    advice = (
        "Name the genes one way: symbols against Ensembl ids is the usual cause, and gene_names= "
        "(--gene-names) maps one to the other."
    )
    if any(s.usually_genes_in or s.kind.endswith("table") for s in sources.values()):
        advice += " If those are samples, set genes_in (--genes-in)."
    samples = [set(s.samples.labels) for s in sources.values() if s.samples.labels is not None]
    if any(2 * len(samples[0] & own) > min(len(samples[0]), len(own)) for own in samples[1:]):
        advice += (
            " If these are several layers of the same samples, such as RNA and protein, join them "
            "in one table: see 'Several omics layers' in docs/preparing.md."
        )
    amount = f"only {counted(shared, 'gene')}" if shared else "no genes"
    message = f"The studies have {amount} in common ({shown}). {hint or advice}"
    if shared == 0 or shared < _TOO_FEW * smallest:
        raise BlastError(message)
    report.say(message, doubt=True)
