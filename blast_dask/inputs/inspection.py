"""Applying the checks of the data to the sums that the passes of `prepare` have made."""

from collections.abc import Collection, Mapping

import numpy as np

from blast_dask.errors import BlastError, some_of
from blast_dask.inputs.checks.columns import odd_genes
from blast_dask.inputs.checks.samples import SampleSums, far_samples, repeated_samples
from blast_dask.inputs.checks.studies import (
    FEWEST_GENES,
    GeneSums,
    other_scales,
    too_small,
    unlogged,
)
from blast_dask.inputs.report import Report
from blast_dask.inputs.selection import Selection
from blast_dask.inputs.settings import Settings
from blast_dask.inputs.source import Labels, Source
from blast_dask.inputs.studies import Study
from blast_dask.inputs.survey import Moments


def check_not_logged(
    sources: Mapping[str, Source],
    studies: Mapping[str, Study],
    moments: Mapping[str, Moments],
    settings: Settings,
    report: Report,
) -> None:
    """Logs must not be taken twice. What a quantifier wrote is never logged."""
    logged = [
        name
        for name, study in studies.items()
        if moments[name].raw.are_logs and not sources[study.origin].is_quantified
    ]
    if not logged:
        return
    largest = max(moments[name].raw.largest for name in logged)
    if settings.counts:
        raise BlastError(
            f"The values of {some_of(logged)} are logs already, not counts: the typical one is not "
            f"a whole number, and none is above {largest:.3g}. Give raw counts (in AnnData, often "
            "layer='counts' or 'raw'), or leave out counts=True (--counts)."
        )
    report.say(
        f"The values of {some_of(logged)} look like logs already, since none is above "
        f"{largest:.3g}, and were logged again. If they are, leave out log=True (--log).",
        doubt=True,
    )


def inspect_data(
    sources: Mapping[str, Source],
    studies: Mapping[str, Study],
    genes: Labels,
    kept: Selection,
    moments: Mapping[str, Moments],
    sums: Mapping[str, SampleSums],
    settings: Settings,
    *,
    is_training: bool,
    suspected: Collection[str],
) -> list[str]:
    """The warnings. `suspected` is the labels that have had one already."""
    by_gene = {}
    for name, study in studies.items():
        each, own = moments[name], kept.of(name)
        by_gene[name] = GeneSums.of(
            len(study.obs), each.mean[own], each.squares[own], each.observed[own]
        )
    is_transformed = settings.counts or settings.log
    raw = (
        set() if is_transformed else {name for name, each in by_gene.items() if each.looks_unlogged}
    )
    labels = {name: study.obs for name, study in studies.items()}
    # Before logs, the highest samples and genes are always far from the rest.
    logged = [name for name in studies if name not in raw and not moments[name].whole]
    found = []
    if not settings.rank_normal:
        found += unlogged(by_gene) if raw and is_training else []
        found += other_scales(by_gene)
        compared = {name: sums[name] for name in logged if by_gene[name].genes >= FEWEST_GENES}
        found += far_samples(compared, labels, suspected)
    found += repeated_samples(sums, labels, kept.common)
    found += too_small(by_gene) if is_training else []
    tables = {name for name, s in sources.items() if s.is_table and s.genes_in == "columns"}
    by_column = {name: moments[name] for name in logged if studies[name].origin in tables}
    return found + _odd_genes(by_column, genes, kept)


def _odd_genes(moments: Mapping[str, Moments], genes: Labels, kept: Selection) -> list[str]:
    odd: dict[str, str] = {}
    for name, each in moments.items():
        own = kept.of(name)
        odd |= dict.fromkeys(genes[own[odd_genes(np.sqrt(each.variance[own]))]], name)
    if not odd:
        return []
    return [
        f"Some columns of {some_of(dict.fromkeys(odd.values()))} were taken as genes, but vary "
        f"many times more than the others: {some_of(odd, 10)}. If they are ids or traits of the "
        "samples, leave them out with exclude= (--exclude)."
    ]
