"""Choosing the samples and genes to keep, from what the survey measured."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blast_dask.errors import BlastError, counted
from blast_dask.preparing.checks.zeros import filled_with_zeros, unexpected_zeros
from blast_dask.preparing.report import Report
from blast_dask.preparing.settings import PrepareSettings
from blast_dask.preparing.studies import RawStudy
from blast_dask.preparing.survey import GeneMoments
from blast_dask.studies.labels import Labels

# The share of a study's samples that must have a gene, and the words for falling short of it.
_NEEDED_SHARES = {"drop": (1.0, "some"), "keep": (0.0, "all")}


def drop_empty_samples(
    studies: Mapping[str, RawStudy],
    moments: Mapping[str, GeneMoments],
    least_counts: Mapping[str, float],
    settings: PrepareSettings,
    report: Report,
) -> dict[str, RawStudy]:
    """Drop the samples with too few counts, or no values: nothing can be scaled or filled."""
    kept, remarks, lacking = dict(studies), [], "counts" if settings.counts else "values"
    for name, study in studies.items():
        empty, least = moments[name].empty_samples, least_counts.get(name)
        too_few = f"under {least:,g} counts" if least else f"no {lacking}"
        too_few += ", as empty droplets" if least and settings.min_counts is None else ""
        if len(empty) == len(study.obs):
            raise BlastError(
                f"No sample of study {name!r} has {f'{least:,g}' if least else 'any'} {lacking}. "
                "Leave the study out with exclude= (--exclude)"
                + (", or lower min_counts= (--min-counts)." if least else ".")
            )
        if len(empty):
            some = report.record_labels("empty_samples", name, study.obs[empty])
            amount = counted(len(empty), "barcode" if settings.cells else "sample")
            remarks.append((name, f"dropped {amount} with {too_few} ({some})"))
            kept[name] = study.without(empty)
    report.say_of_each(remarks)
    return kept


@dataclass(frozen=True)
class Selection:
    """Some of the matched genes, by position, and for each study which of those it has."""

    genes: NDArray[np.intp]
    measured: dict[str, NDArray[np.bool_]]

    def subset(self, chosen: NDArray[np.intp]) -> "Selection":
        return Selection(self.genes[chosen], {n: m[chosen] for n, m in self.measured.items()})

    def of(self, study: str) -> NDArray[np.intp]:
        """The genes that a study has."""
        return self.genes if self.measured[study].all() else self.genes[self.measured[study]]

    @cached_property
    def study_counts(self) -> NDArray[np.intp]:
        return np.sum(list(self.measured.values()), axis=0)

    @property
    def common(self) -> int:
        return int(np.sum(self.study_counts == len(self.measured)))

    def grouped(self) -> "Selection":
        """Genes that more studies have come first, and those of the same studies together."""
        if self.common == len(self.genes):
            return self
        patterns = np.packbits(~np.array(list(self.measured.values())), axis=0)
        return self.subset(np.lexsort([*patterns[::-1], -self.study_counts]))


def complete_enough(
    genes: Labels,
    studies: Mapping[str, RawStudy],
    moments: Mapping[str, GeneMoments],
    settings: PrepareSettings,
    report: Report,
) -> Selection:
    """The genes that enough studies have. The rule for missing values says when one has it."""
    needed, extent = _NEEDED_SHARES.get(settings.missing, (0.5, "over half"))
    observed = {name: moments[name].observed for name in studies}
    enough = {name: observed[name] >= max(1, needed * len(s.obs)) for name, s in studies.items()}
    every = Selection(np.arange(len(genes)), enough)
    kept = every.study_counts >= min(settings.min_studies or len(studies), len(studies))
    worst = min(enough, key=lambda name: (enough[name] & kept).sum() + enough[name].mean())
    if not (enough[worst] & kept).any():
        remedy = "Use missing='mean', or leave" if settings.missing == "drop" else "Leave"
        raise BlastError(
            f"No gene is left: each is missing in {extent} of a study's samples, most often in "
            f"{worst!r}. {remedy} that study out."
        )
    if not kept.all():
        some = report.record_labels("genes", "dropped_as_missing", genes[~kept])
        dropped = counted(int((~kept).sum()), "gene")
        report.say(f"Dropped {dropped} missing in {extent} of a study's samples ({some}).")
    remarks = []
    for name in studies:
        if len(thin := genes[kept & ~enough[name] & (observed[name] > 0)]):
            some = report.record_labels("genes_taken_as_absent", name, thin)
            amount = f"{counted(len(thin), 'gene')} missing in {extent} of its samples"
            remarks.append((name, f"took {amount} as not measured ({some})"))
    report.say_of_each(remarks)
    return every.subset(np.flatnonzero(kept))


def without_unmeasured(
    kept: Selection,
    genes: Labels,
    moments: Mapping[str, GeneMoments],
    settings: PrepareSettings,
    report: Report,
) -> Selection:
    """Take a gene that is zero throughout a study for one that it lacks, where that is likely."""
    zeros = {name: each.zeros for name, each in moments.items()}
    names = {None: filled_with_zeros(zeros), "missing": list(zeros), "values": []}[settings.zeros]
    measured, remarks = dict(kept.measured), []
    for name, is_zero in unexpected_zeros(zeros).items() if names else ():
        is_absent = is_zero[kept.genes] & measured[name]
        if name in names and is_absent.any():
            measured[name] = measured[name] & ~is_absent
            absent = genes[kept.genes[is_absent]]
            some = report.record_labels("genes_taken_as_absent", name, absent)
            amount = f"{counted(len(absent), 'gene')} with only zeros"
            remarks.append((name, f"took {amount} as not measured ({some})"))
    report.say_of_each(remarks)
    return Selection(kept.genes, measured)


def most_variable(
    candidates: Selection,
    moments: Mapping[str, GeneMoments],
    settings: PrepareSettings,
    report: Report,
) -> Selection:
    """Apply `top_genes` or `top_fraction`, by the studies that have each gene.

    Ties go to the earlier gene.
    """
    if settings.top_genes is None and settings.top_fraction is None:
        return candidates
    total = len(candidates.genes)
    if total <= (settings.top_genes or 0):
        return candidates
    votes = np.zeros(total)
    for name, measured in candidates.measured.items():
        # Rounded, so that the order of summation cannot break a tie. Spreads cannot overflow.
        spread = np.sqrt(moments[name].variance[candidates.of(name)]).astype(np.float32)
        if settings.top_fraction is not None:
            count = math.ceil(round(settings.top_fraction * len(spread), 6))
            votes[np.flatnonzero(measured)[np.argsort(-spread, kind="stable")[:count]]] += 1
        else:
            # By ranks, so that a study on a larger scale does not decide alone.
            stretch = (total + 1) / (len(spread) + 1)
            votes[measured] += pd.Series(spread).rank().to_numpy() * stretch
    if settings.top_fraction is not None:
        chosen = np.flatnonzero(votes == candidates.study_counts)
        rule = f"those among the {settings.top_fraction * 100:g}% most variable in every study"
        rule += " that has them" if candidates.common < total else ""
        if not len(chosen):
            raise BlastError(
                f"No gene is left: there are none of {rule}. Raise top_fraction, or use top_genes."
            )
    else:
        order = np.argsort(-votes / candidates.study_counts, kind="stable")
        chosen, rule = np.sort(order[: settings.top_genes]), "the most variable within studies"
    for name, measured in candidates.measured.items():
        if not measured[chosen].any():
            raise BlastError(
                f"Study {name!r} has none of the {counted(len(chosen), 'gene')} selected. Select "
                "more genes, raise min_studies, or leave that study out."
            )
    share = f"{len(chosen):,} of {counted(total, 'gene')}"
    if settings.cells:
        report.say(f"Chose {share}: {rule}.")
    else:
        report.record("genes", "dropped_as_less_variable", total - len(chosen))
        report.say(f"Kept {share}: {rule}.")
    return candidates.subset(chosen)
