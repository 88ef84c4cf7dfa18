"""The steps from the sources as they were read to the finished store."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.inputs.genes.matching import match_genes
from blast_dask.inputs.inspection import check_not_logged, inspect_data
from blast_dask.inputs.matrices.workspace import Workspace
from blast_dask.inputs.naming import check_study_count
from blast_dask.inputs.order import Order
from blast_dask.inputs.orientation import orient
from blast_dask.inputs.readers.detect import read_sources
from blast_dask.inputs.report import Report
from blast_dask.inputs.samples.exclusion import leave_out_excluded
from blast_dask.inputs.samples.joining import join_sheet
from blast_dask.inputs.samples.measures import keep_one_measure
from blast_dask.inputs.samples.screening import screen_tables
from blast_dask.inputs.selection import (
    Selection,
    complete_enough,
    drop_empty_samples,
    most_variable,
)
from blast_dask.inputs.settings import Settings
from blast_dask.inputs.source import Request, Source
from blast_dask.inputs.studies import Study, find_groups, make_studies
from blast_dask.inputs.survey import Moments, survey
from blast_dask.inputs.writing import write_studies
from blast_dask.store.formats import check_study_names
from blast_dask.store.studies import StudiesWriter
from blast_dask.store.transaction import Transaction

_FEWEST_TO_RANK = 20


def run_steps(
    order: Order, transaction: Transaction, workspace: Workspace, marks: Mapping[str, Any]
) -> xr.DataTree:
    """Write and publish the store, with `marks` among its root attributes."""
    settings, template, report = order.settings, order.template, Report()
    sources, suspected = _find_samples(order, workspace, report)
    groups = find_groups(sources, settings.group_by)
    study_counts = {name: len(each) or 1 for name, each in groups.items()}
    genes, maps = match_genes(sources, study_counts, template, order.gene_names, settings, report)
    if next(iter(sources.values())).genes.labels is None:
        settings = replace(settings, unlabelled_genes=len(next(iter(maps.values())).labels))
    studies = make_studies(sources, settings.group_by, groups, workspace, report)

    moments = survey(studies, genes, maps, settings, workspace)
    check_not_logged(sources, studies, moments, settings, report)
    studies = drop_empty_samples(studies, moments, settings.counts, report)
    if settings.counts:
        report.say(f"Scaled each sample to {settings.library_size:,g} counts, and took log1p.")
    elif settings.log:
        report.say("Took log2(x + 1) of every value.")
    elif template is None and not settings.rank_normal:
        hint = "has only whole numbers; if they are raw counts, pass counts=True (--counts)"
        report.say_of_each([(name, hint) for name, each in moments.items() if each.whole])
    kept = complete_enough(genes, studies, moments, settings, report)
    if template is None:
        kept = most_variable(kept, moments, settings, report)
    elif settings.rank_normal:
        _check_enough_to_rank(studies)
    kept = kept.grouped()

    writer = StudiesWriter(transaction, genes[kept.genes])
    sums = write_studies(writer, studies, maps, moments, kept, settings, workspace)
    data = (sources, studies, genes, kept, moments, sums, settings)
    for doubt in inspect_data(*data, is_training=template is None, suspected=suspected):
        report.say(doubt, doubt=True)
    _describe_result(sources, studies, moments, kept, settings, report)
    return writer.publish(
        {"settings": settings.as_json(), "preparation": report.as_json(), **marks}
    )


def _find_samples(
    order: Order, workspace: Workspace, report: Report
) -> tuple[dict[str, Source], set[str]]:
    """The sources, with their samples settled and described; and the labels that are in doubt."""
    found = read_sources(order.inputs, order.versions, order.request, workspace)
    sources = _flattened(found, order.request, report)
    known = order.template.genes if order.template else None
    listed = (column for sheet in order.sheets for column in sheet.texts.values())
    orient(sources, order.settings.genes_in, known, listed, report)
    alone = [
        name
        for name, source in sources.items()
        if source.is_quantified and source.sample_count == 1
    ]
    if len(alone) > 1 and order.template is None:
        report.say(
            f"Each of {some_of(alone)} is the output of one sample, and has become a study of its "
            "own, which cannot be fitted. Give a folder with all the samples of each study.",
            doubt=True,
        )
    measures = {
        n: keep_one_measure(n, s, counts=not order.settings.log) for n, s in sources.items()
    }
    report.say_of_each([(name, remark) for name, remark in measures.items() if remark])
    leave_out_excluded(sources, order.request.exclude, report)
    suspected = screen_tables(sources, workspace, report)
    report.say_of_each(
        [
            (name, f"took {some_of(source.samples.metadata, 6)} as sample metadata, not genes")
            for name, source in sources.items()
            if source.is_table and source.genes_in == "columns" and source.samples.metadata
        ]
    )
    if order.sheets:
        join_sheet(sources, order.sheets, report)
    return sources, suspected


def _flattened(
    found: Mapping[str, list[Source]], request: Request, report: Report
) -> dict[str, Source]:
    """Each source under its own name, with what its reader had to say in the report."""
    named = [(source.part or name, source) for name, parts in found.items() for source in parts]
    check_study_count(len(named), "The sources")
    check_study_names(name for name, _ in named)
    if request.layer is not None and all(source.layer is None for _, source in named):
        raise BlastError(
            f"layer={request.layer!r} applies to AnnData, and no source is that. Leave it out."
        )
    report.say_of_each([(name, note) for name, source in named for note in source.notes])
    doubts = [(name, doubt) for name, source in named for doubt in source.doubts]
    if request.layer is None and request.usual_layer is not None:
        lacking = (name for name, s in named if s.layer not in (None, request.usual_layer))
        doubts += [(n, f"lacks the training data's layer {request.usual_layer!r}") for n in lacking]
    report.say_of_each(doubts, doubt=True)
    return dict(named)


def _check_enough_to_rank(studies: Mapping[str, Study]) -> None:
    for name, study in studies.items():
        if len(study.obs) < _FEWEST_TO_RANK:
            raise BlastError(
                f"The data of like= were rank-normalised, which ranks samples within a study, and "
                f"{name!r} has only {counted(len(study.obs), 'sample')}. Give at least "
                f"{_FEWEST_TO_RANK}, for example together with the study that they come from."
            )


def _describe_result(
    sources: Mapping[str, Source],
    studies: Mapping[str, Study],
    moments: Mapping[str, Moments],
    kept: Selection,
    settings: Settings,
    report: Report,
) -> None:
    remarks, lacking, total = [], [], len(kept.genes)
    fill = settings.missing != "keep"
    for name, study in studies.items():
        source, size, own = sources[study.origin], len(study.obs), kept.of(name)
        missing = moments[name].missing_values(size, own)
        facts = {"format": source.kind, "genes_in": source.genes_in, "layer": source.layer}
        counts = {"samples": size, "filled_values": missing * fill}
        report.record("studies", name, facts | {"source": source.place} | counts)
        if missing:
            genes = counted(int(np.sum(moments[name].observed[own] < size)), "gene")
            share = f"{100 * missing / (size * len(own)):.2g}%"
            amount = f"{counted(missing, 'missing value')} ({share}) in {genes}"
            remarks.append(
                (name, f"filled {amount} with the gene's mean" if fill else f"kept {amount} as NaN")
            )
        if len(own) < total:
            lacking.append((name, f"lacks {total - len(own):,} of the genes, which read as NaN"))
    report.say_of_each(remarks)
    report.say_of_each(lacking)
    if settings.rank_normal:
        report.say("Rank-normalised each gene within each study.")
    report.record("genes", "kept", total)
    samples = counted(sum(len(study.obs) for study in studies.values()), "sample")
    common = f", of which all studies have {kept.common:,}" * (kept.common < total)
    report.say(
        f"Prepared {counted(len(studies), 'study')}: {samples} by {counted(total, 'gene')}{common}."
    )
