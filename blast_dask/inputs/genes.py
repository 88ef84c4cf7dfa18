"""Matching genes across sources by their labels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError, some_of
from blast_dask.inputs.limits import LONGEST_LABEL
from blast_dask.inputs.report import Report, counted
from blast_dask.inputs.settings import Settings, Template
from blast_dask.inputs.source import Labels, Source, numbered
from blast_dask.inputs.vocabulary import SUMMARY_ROWS

# Shares of the smallest gene set: below the first, matches are taken for accidents.
_TOO_FEW, _FEW = 0.01, 0.2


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
    """

    labels: Labels
    targets: NDArray[np.intp]
    is_gene: NDArray[np.bool_]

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


def match_genes(
    sources: Mapping[str, Source],
    study_counts: Mapping[str, int],
    template: Template | None,
    settings: Settings,
    report: Report,
) -> tuple[Labels, dict[str, GeneMap]]:
    """The genes that enough studies list, in the order of the template or else of the sources.

    `study_counts` is the number of studies that each source is split into.
    """
    counts = settings.counts
    labels = _labels_to_match(sources, template, report)
    is_gene = {name: _is_gene(source, labels[name]) for name, source in sources.items()}
    usable = {name: own[is_gene[name] & (own != "")] for name, own in labels.items()}
    for name, own in usable.items():
        if not len(own):
            raise BlastError(f"{sources[name].place} has only empty gene labels. Fill them in.")
    distinct = {name: _index(own).unique() for name, own in usable.items()}
    lists = {"like=": _index(template.genes).unique()} if template else {}
    lists |= distinct
    common = next(iter(lists.values()))
    for own in lists.values():
        common = common[own.get_indexer(common) >= 0]
    in_all, fewest = len(common), settings.min_studies
    if fewest is None:
        _check_overlap(in_all, lists, sources, report)
    else:
        common = _listed_by_enough(lists, study_counts, fewest, sources, report)

    maps, remarks = {}, []
    for name, own in labels.items():
        targets = np.where(is_gene[name], common.get_indexer(_index(own)), -1)
        maps[name] = GeneMap(own, targets, is_gene[name])
        report.record_labels(
            "unmatched_genes", name, distinct[name][common.get_indexer(distinct[name]) < 0]
        )
        summaries = [label for label in own[~is_gene[name]] if label in SUMMARY_ROWS]
        if summaries:
            remarks.append((name, f"left out the summary rows ({some_of(summaries)})"))
        if blank := int((own == "").sum()):
            remarks.append((name, f"dropped {counted(blank, 'gene')} with no label"))
        repeated = common[np.bincount(targets[targets >= 0], minlength=len(common)) > 1]
        if len(repeated):
            some = report.record_labels("merged_genes", name, repeated)
            genes, rule = counted(len(repeated), "gene"), "sum" if counts else "mean"
            remarks.append(
                (
                    name,
                    f"merged the repeats of {genes} by their {rule} ({some})",
                )
            )
    report.say_of_each(remarks)
    report.record("genes", "common", in_all)
    if len(lists) > 1:
        sizes = [f"{name} has {len(own):,}" for name, own in lists.items()]
        detail = ", ".join(sizes[:6]) + (", ..." if len(sizes) > 6 else "")
        is_all = all(len(own) == in_all for own in lists.values())
        how = "position" if next(iter(sources.values())).genes.labels is None else "label"
        more = f", and {len(common) - in_all:,} more in {fewest} or more studies"
        rest = "; dropped the rest" * any(not own.isin(common).all() for own in lists.values())
        report.say(
            f"Matched genes by {how}: {in_all:,} in common{more * (len(common) > in_all)}"
            + (", which is all of them." if is_all else f" ({detail}){rest}.")
        )
    return common.to_numpy(object), maps


def _listed_by_enough(
    lists: Mapping[str, pd.Index],
    study_counts: Mapping[str, int],
    fewest: int,
    sources: Mapping[str, Source],
    report: Report,
) -> pd.Index:
    if fewest > (total := sum(study_counts.values())):
        raise BlastError(
            f"min_studies={fewest} asks for more than the {counted(total, 'study')} given. "
            "Lower it (--min-studies)."
        )
    codes, union = pd.factorize(np.concatenate([own.to_numpy() for own in lists.values()]))
    lengths = [len(own) for own in lists.values()]
    studies = np.bincount(codes, np.repeat([study_counts.get(n, 0) for n in lists], lengths))
    is_kept = studies >= fewest
    if "like=" in lists:
        is_kept[len(lists["like="]) :] = False
    # A source that shares nothing names its genes another way, however few studies are asked for.
    is_shared = is_kept & (np.bincount(codes) >= min(2, len(lists)))
    shared = [is_shared[own].sum() for own in np.split(codes, np.cumsum(lengths)[:-1])]
    _check_overlap(int(min(shared)), lists, sources, report)
    return _index(union[is_kept])


def _index(labels: Labels) -> pd.Index:
    return pd.Index(labels, dtype=object)


def _width(source: Source) -> int:
    return source.matrix.shape[not source.is_read_by_gene]


def _labels_to_match(
    sources: Mapping[str, Source], template: Template | None, report: Report
) -> dict[str, Labels]:
    labels = {n: s.genes.labels for n, s in sources.items() if s.genes.labels is not None}
    bare = {name: _width(source) for name, source in sources.items() if name not in labels}
    if bare and labels:
        raise BlastError(
            f"The genes of {some_of(bare)} have no labels, but those of {some_of(labels)} do, so "
            "they cannot be matched. Label them all, for example in DataFrames, or none."
        )
    if bare:
        return dict.fromkeys(bare, numbered(_common_width(bare, template)))
    # Symbols in one study and Ensembl ids in another still match, if a file has both.
    for name, source in sources.items():
        other = source.genes.other_labels
        rest = [own for key, own in labels.items() if key != name]
        rest = [template.genes] if template else rest
        if other is not None and rest:
            by_main, by_other = (
                min(len(mine.intersection(own)) for own in rest)
                for mine in (set(labels[name]), set(other))
            )
            if by_other > 2 * by_main:
                labels[name] = other
                remark = f"matched by its other gene labels ({some_of(other, 2)})"
                report.say_of_each([(name, remark)])
    return labels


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
    common: int, lists: Mapping[str, pd.Index], sources: Mapping[str, Source], report: Report
) -> None:
    smallest = min(map(len, lists.values()))
    if common and common >= _FEW * smallest:
        return
    # Of many studies, show the first and those that agree with it least.
    first = next(iter(lists.values()))
    order = sorted(lists, key=lambda n: (lists[n] is not first, lists[n].isin(first).sum()))
    shown = "; ".join(f"{name} has {some_of(lists[name]) or 'none'}" for name in order[:6])
    advice = "Name the genes one way: symbols against Ensembl ids is the usual cause."
    if any(s.usually_genes_in or s.kind.endswith("table") for s in sources.values()):
        advice += " If those are samples, set genes_in (--genes-in)."
    amount = f"only {counted(common, 'gene')}" if common else "no genes"
    message = f"The studies have {amount} in common ({shown}). {advice}"
    if common == 0 or common < _TOO_FEW * smallest:
        raise BlastError(message)
    report.say(message, doubt=True)
