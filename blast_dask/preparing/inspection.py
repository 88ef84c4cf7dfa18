"""Applying the checks of the data to the sums that the passes of `prepare` have made."""

from collections.abc import Collection, Mapping

import numpy as np

from blast_dask.engine.graphs.execution import Executor
from blast_dask.errors import (
    BlastError,
    BlastWarning,
    ScaleWarning,
    SingleCellWarning,
    SmallStudyWarning,
    some_of,
)
from blast_dask.preparing.checks.columns import odd_genes
from blast_dask.preparing.checks.samples import SampleSums, far_samples, repeated_samples
from blast_dask.preparing.checks.studies import (
    FEWEST_GENES,
    GeneSums,
    other_scales,
    too_small,
    unlogged,
)
from blast_dask.preparing.checks.zeros import (
    empty_droplets,
    filled_with_zeros,
    zeros_among_intensities,
)
from blast_dask.preparing.report import Report
from blast_dask.preparing.selection import Selection
from blast_dask.preparing.settings import PrepareSettings
from blast_dask.preparing.source import Source
from blast_dask.preparing.studies import RawStudy
from blast_dask.preparing.survey import GeneMoments
from blast_dask.studies.labels import Labels

# Bulk samples are fewer, and have counts of about half of all genes.
_FEWEST_CELLS, _ZEROS_OF_CELLS = 1000, 0.8


def check_not_logged(
    sources: Mapping[str, Source],
    studies: Mapping[str, RawStudy],
    moments: Mapping[str, GeneMoments],
    settings: PrepareSettings,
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
    studies: Mapping[str, RawStudy],
    genes: Labels,
    kept: Selection,
    moments: Mapping[str, GeneMoments],
    sums: Mapping[str, SampleSums],
    settings: PrepareSettings,
    report: Report,
    executor: Executor,
    *,
    is_training: bool,
    suspected: Collection[str],
) -> None:
    """Add the warnings to the report. `suspected` is the labels that have had one already."""

    def doubt(lines: list[str], kind: type[BlastWarning] = BlastWarning) -> None:
        for line in lines:
            report.say(line, doubt=kind)

    zeros = {name: each.zeros for name, each in moments.items()}
    if settings.counts:
        doubt(empty_droplets({name: each.library_sizes for name, each in moments.items()}))
    if settings.zeros == "values":
        doubt([] if settings.counts else zeros_among_intensities(zeros))
        doubt(filled_with_zeros(zeros, genes, counts=settings.counts))
    by_gene, is_transformed = {}, settings.counts or settings.log
    for name, study in studies.items():
        each, own = moments[name], kept.of(name)
        by_gene[name] = GeneSums.of(
            len(study.obs),
            each.mean[own],
            each.squares[own],
            each.observed[own],
            are_logs=is_transformed,
        )
    raw = (
        set() if is_transformed else {name for name, each in by_gene.items() if each.looks_unlogged}
    )
    labels = {name: study.obs for name, study in studies.items()}
    # Before logs, the highest samples and genes are always far from the rest.
    logged = [name for name in studies if name not in raw and not moments[name].whole]
    if not settings.rank_normal:
        doubt(unlogged(by_gene) if raw and is_training else [])
        doubt(other_scales(by_gene), ScaleWarning)
        compared = {name: sums[name] for name in logged if by_gene[name].genes >= FEWEST_GENES}
        doubt(far_samples(compared, labels, suspected))
    doubt(repeated_samples(sums, labels, kept.common, executor))
    doubt(too_small(by_gene) if is_training else [], SmallStudyWarning)
    if is_training and settings.counts and not settings.cells:
        doubt(_single_cells(moments), SingleCellWarning)
    tables = {name for name, s in sources.items() if s.is_table and s.genes_in == "columns"}
    by_column = {name: moments[name] for name in logged if studies[name].origin in tables}
    doubt(_odd_genes(by_column, genes, kept))


def _single_cells(moments: Mapping[str, GeneMoments]) -> list[str]:
    sizes = np.concatenate([each.library_sizes for each in moments.values()])
    values = sum(int(each.observed.sum()) for each in moments.values())
    zeros = 1 - sum(int(each.nonzero.sum()) for each in moments.values()) / values
    if len(sizes) < _FEWEST_CELLS or zeros < _ZEROS_OF_CELLS:
        return []
    return [
        f"These look like single cells: {zeros:.0%} of the values are zero, and the typical sample "
        f"has {np.median(sizes):,.0f} counts. Programs from the logs of such counts follow "
        "sequencing depth, and miss what differs between studies. Pass cells=True (--cells) in "
        "place of counts=True."
    ]


def _odd_genes(moments: Mapping[str, GeneMoments], genes: Labels, kept: Selection) -> list[str]:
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
