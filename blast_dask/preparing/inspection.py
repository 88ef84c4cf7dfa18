"""Applying the checks of the data to the sums that the passes of `prepare` have made."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from blast_dask.errors import (
    BlastWarning,
    ScaleWarning,
    SingleCellWarning,
    counted,
    some_of,
)
from blast_dask.preparing.checks.columns import odd_genes
from blast_dask.preparing.checks.rescaled import Copy
from blast_dask.preparing.checks.samples import SampleSums, far_samples
from blast_dask.preparing.checks.studies import (
    FEWEST_GENES,
    GeneSums,
    other_scales,
    unlogged,
)
from blast_dask.preparing.report import Report
from blast_dask.preparing.selection import Selection
from blast_dask.preparing.settings import PrepareSettings, Scale
from blast_dask.preparing.source import Source
from blast_dask.preparing.studies import RawStudy
from blast_dask.preparing.survey import GeneMoments
from blast_dask.studies.labels import Labels

# Bulk samples are fewer, and have counts of about half of all genes.
_FEWEST_CELLS, _ZEROS_OF_CELLS = 1000, 0.8


def inspect_data(
    sources: Mapping[str, Source],
    studies: Mapping[str, RawStudy],
    genes: Labels,
    kept: Selection,
    moments: Mapping[str, GeneMoments],
    sums: Mapping[str, SampleSums],
    scales: Mapping[str, Scale],
    settings: PrepareSettings,
    report: Report,
    *,
    is_training: bool,
    suspected: Collection[str],
) -> None:
    """Add the warnings to the report. `suspected` is the labels that have had one already."""

    def doubt(lines: list[str], kind: type[BlastWarning] = BlastWarning) -> None:
        for line in lines:
            report.say(line, doubt=kind)

    by_gene, is_logged = {}, {n: scales[s.origin] != Scale.AS_IS for n, s in studies.items()}
    for name, study in studies.items():
        each, own = moments[name], kept.of(name)
        by_gene[name] = GeneSums.of(
            len(study.obs),
            each.mean[own],
            each.squares[own],
            each.observed[own],
            are_logs=is_logged[name],
        )
    raw = {name for name, each in by_gene.items() if each.looks_unlogged}
    labels = {name: study.obs for name, study in studies.items()}
    # Before logs, the highest samples and genes are always far from the rest.
    logged = [name for name in studies if name not in raw]
    if not settings.rank_normal:
        doubt(unlogged(by_gene) if raw and is_training else [])
        doubt(other_scales(by_gene), ScaleWarning)
        compared = {
            name: sums[name]
            for name in logged
            if name in sums and by_gene[name].genes >= FEWEST_GENES
        }
        doubt(far_samples(compared, labels, suspected))
    if is_training and Scale.PER_10K in scales.values() and not settings.cells:
        doubt(_single_cells(moments), SingleCellWarning)
    tables = {name for name, s in sources.items() if s.is_table and s.genes_in == "columns"}
    by_column = {name: moments[name] for name in logged if studies[name].origin in tables}
    doubt(_odd_genes(by_column, genes, kept))


def copies_warning(
    copies: Sequence[Copy], studies: Mapping[str, RawStudy], is_training: bool
) -> str:
    """Word the warning of repeated samples."""
    # Show each pair of studies before any of them twice.
    firsts: dict[tuple[str, str], Copy] = {}
    for each in copies:
        firsts.setdefault((each[0], each[2]), each)
    shown = [
        f"{studies[later].obs[copy]!r} of {later!r} is {studies[earlier].obs[original]!r} of "
        f"{earlier!r}"
        for later, copy, earlier, original in dict.fromkeys([*firsts.values(), *copies[:3]])
    ][:5]
    listed = "; ".join(shown) + ("; ..." if len(copies) > len(shown) else "")
    outcome = (
        "Each counts once, where it came first, since a sample that is in two studies makes their "
        "own factors look shared."
        if is_training
        else "All were kept. Before a test, leave out the copies with exclude= (--exclude)."
    )
    return f"Found {counted(len(copies), 'duplicate')} of earlier samples ({listed}). {outcome}"


def _single_cells(moments: Mapping[str, GeneMoments]) -> list[str]:
    sizes = np.concatenate([each.library_sizes for each in moments.values()])
    values = sum(int(each.observed.sum()) for each in moments.values())
    zeros = 1 - sum(int(each.nonzero.sum()) for each in moments.values()) / values
    if len(sizes) < _FEWEST_CELLS or zeros < _ZEROS_OF_CELLS:
        return []
    return [
        f"These look like single cells: {zeros:.0%} of the values are zero, and the typical sample "
        f"has {np.median(sizes):,.0f} counts. Programs from the logs of such counts follow "
        "sequencing depth, and miss what differs between studies. Leave out counts=True "
        "(--counts) and rank_normal=True (--rank-normal)."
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
