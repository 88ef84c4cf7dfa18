"""The steps from the sources as they were read to the finished store."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.preparing.cells import check_counts, naming_counts, write_cells
from blast_dask.preparing.genes.matching import match_genes, unmatched_labels
from blast_dask.preparing.inspection import check_not_logged, inspect_data
from blast_dask.preparing.matrices.workspace import Workspace
from blast_dask.preparing.naming import check_study_count
from blast_dask.preparing.order import Order
from blast_dask.preparing.orientation import orient
from blast_dask.preparing.readers.detect import read_sources
from blast_dask.preparing.report import Report
from blast_dask.preparing.samples.exclusion import leave_out_excluded, unknown_labels
from blast_dask.preparing.samples.joining import join_sheet
from blast_dask.preparing.samples.measures import keep_one_measure
from blast_dask.preparing.samples.metadata import settle_metadata
from blast_dask.preparing.samples.screening import screen_tables
from blast_dask.preparing.selection import (
    Selection,
    complete_enough,
    drop_empty_samples,
    most_variable,
    without_unmeasured,
)
from blast_dask.preparing.settings import PrepareSettings
from blast_dask.preparing.source import Request, Source
from blast_dask.preparing.studies import (
    Groups,
    RawStudy,
    find_groups,
    leave_out_studies,
    make_studies,
)
from blast_dask.preparing.survey import GeneMoments, survey
from blast_dask.preparing.transform import ZerosAsMissing
from blast_dask.preparing.writing import write_studies
from blast_dask.store.formats import check_study_names
from blast_dask.store.studies import SELECTED_GENES, StudiesWriter
from blast_dask.store.transactions.transaction import Transaction

_FEWEST_TO_RANK = 20


def run_steps(
    order: Order,
    transaction: Transaction,
    workspace: Workspace,
    marks: Mapping[str, Any],
    shrunk: frozenset[str] = frozenset(),
) -> xr.DataTree:
    """Write and publish the store, with `marks` among its root attributes.

    `shrunk` is the studies that are known to be too small once their shallow samples are gone.
    """
    settings, template, report = order.settings, order.template, Report()
    sources, groups, suspected = _find_samples(order, workspace, report)
    least = settings.min_samples or 0
    small = leave_out_studies(sources, groups, lambda names, n: n < least or bool(names & shrunk))
    _check_some_remain(sources, f"has {least:,} samples", "Lower min_samples= (--min-samples).")
    study_counts = {name: len(groups[name]) or 1 for name in sources}
    genes, maps = match_genes(sources, study_counts, template, order.gene_names, settings, report)
    if next(iter(sources.values())).genes.labels is None:
        settings = replace(settings, unlabelled_genes=len(next(iter(maps.values())).labels))
    studies = make_studies(sources, settings.group_by, groups, workspace, report)

    with naming_counts(order, sources, studies, workspace):
        moments = survey(studies, genes, maps, settings, workspace)
        if settings.cells:
            check_counts(moments)
    late = {n for n, s in studies.items() if len(s.obs) - len(moments[n].empty_samples) < least}
    studies = {name: study for name, study in studies.items() if name not in late}
    if {study.origin for study in studies.values()} != set(sources):
        # A source that is left out must have no say in which genes are kept.
        return run_steps(order, transaction, workspace, marks, shrunk | late)
    moments = {name: moments[name] for name in studies}
    if small := [*small, *sorted(late)]:
        some = report.record_labels("studies_left_out", "small", small)
        report.say(f"Left out {counted(len(small), 'study')} of under {least:,} samples ({some}).")
    check_not_logged(sources, studies, moments, settings, report)
    studies = drop_empty_samples(studies, moments, settings, report)
    _describe_transform(moments, settings, template is None, report)
    candidates = chosen = complete_enough(genes, studies, moments, settings, report)
    if settings.counts and settings.zeros == "missing":
        candidates = chosen = without_unmeasured(candidates, genes, moments, report)
    if template is None:
        chosen = most_variable(candidates, moments, settings, report)
    elif settings.rank_normal:
        _check_enough_to_rank(studies)
    kept = (candidates if settings.cells else chosen).grouped()

    writer = StudiesWriter(transaction, genes[kept.genes])
    write = write_cells if settings.cells else write_studies
    with naming_counts(order, sources, studies, workspace):
        sums = write(writer, studies, maps, moments, kept, settings, workspace)
    data = (sources, studies, genes, chosen.grouped(), moments, sums, settings, report)
    inspect_data(*data, workspace.executor, is_training=template is None, suspected=suspected)
    _describe_result(sources, studies, moments, kept, settings, report)
    attrs = {"settings": settings.as_json(), "preparation": report.as_json(), **marks}
    if len(chosen.genes) < len(kept.genes):
        attrs[SELECTED_GENES] = list(genes[chosen.genes])
    elif template and template.selected:
        attrs[SELECTED_GENES] = template.selected
    sizes = [moments[name].library_sizes for name in studies if settings.counts]
    writer.write_left_out_genes(unmatched_labels(maps.values(), genes[kept.genes]))
    return writer.publish(attrs, sizes)


def _describe_transform(
    moments: Mapping[str, GeneMoments], settings: PrepareSettings, is_training: bool, report: Report
) -> None:
    if settings.cells:
        report.say(
            "Kept the counts of every gene. A fit scales each cell to "
            f"{settings.library_size:,g} counts, and takes log1p."
        )
    elif settings.counts:
        report.say(f"Scaled each sample to {settings.library_size:,g} counts, and took log1p.")
    elif settings.log:
        report.say("Took log2(x + 1) of every value.")
    elif is_training and not settings.rank_normal:
        hint = "has only whole numbers; if they are raw counts, pass counts=True (--counts)"
        report.say_of_each([(name, hint) for name, each in moments.items() if each.whole])


def _find_samples(
    order: Order, workspace: Workspace, report: Report
) -> tuple[dict[str, Source], dict[str, Groups], set[str]]:
    """The sources, with their samples settled and described; their groups; the labels in doubt."""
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
    measures = {n: keep_one_measure(n, s, order.request) for n, s in sources.items()}
    report.say_of_each([(name, remark) for name, remark in measures.items() if remark])
    if (layer := order.request.layer) and all(s.layer is None for s in sources.values()):
        raise BlastError(
            f"layer={layer!r} applies to AnnData, or names one of several measures that a table "
            "has for each sample, and no source has it. Correct it, or leave it out (--layer)."
        )
    unused, groups = leave_out_excluded(sources, order.request.exclude, report), dict[str, Groups]()
    # A source that is left out need not fit the sheet. It still counts when studies are named.
    for name in [name for name in sources if name in unused]:
        groups[name] = {}
        del sources[name]
    _check_some_remain(sources, "is left", "Narrow exclude= (--exclude).")
    suspected = screen_tables(sources, workspace, report)
    report.say_of_each(
        [
            (name, f"took {some_of(source.samples.metadata, 6)} as sample metadata, not genes")
            for name, source in sources.items()
            if source.is_table and source.genes_in == "columns" and source.samples.metadata
        ]
    )
    if order.sheets:
        join_sheet(sources, order.sheets, order.missing_codes, report)
    settle_metadata(sources, order.missing_codes, order.categories, report)
    if order.settings.zeros == "missing" and not order.settings.counts:
        report.say("Took every zero as missing.")
        for source in sources.values():
            source.matrix = ZerosAsMissing(source.matrix)
    groups |= find_groups(sources, order.settings.group_by)
    _exclude_studies(sources, groups, unused, order.request.exclude, report)
    return sources, groups, suspected


def _exclude_studies(
    sources: dict[str, Source],
    groups: dict[str, Groups],
    unused: set[str],
    asked: Sequence[str],
    report: Report,
) -> None:
    """`unused` is the labels of `exclude` that are no sample's or column's."""
    dropped, known = [name for name in groups if name not in sources], set(groups)

    def is_named(names: set[str], _: int) -> bool:
        known.update(names)
        return bool(names & unused)

    dropped += leave_out_studies(sources, groups, is_named)
    _check_some_remain(sources, "is left", "Narrow exclude= (--exclude).")
    if unused - known:
        raise unknown_labels(unused - known, sources)
    if dropped:
        some = report.record_labels("studies_left_out", "excluded", dropped)
        report.say(f"Left out {counted(len(dropped), 'study')} as asked ({some}).")
    if both := sorted(known.intersection(asked) - unused):
        report.say(
            f"exclude= names {some_of(both)}, which was taken for a sample or a column, though a "
            "study is called so too. If you mean the study, rename the one or the other.",
            doubt=True,
        )


def _check_some_remain(sources: Mapping[str, Source], state: str, remedy: str) -> None:
    if not sources:
        raise BlastError(f"No study {state}. {remedy}")


def _flattened(
    found: Mapping[str, list[Source]], request: Request, report: Report
) -> dict[str, Source]:
    """Each source under its own name, with what its reader had to say in the report."""
    named = [(source.part or name, source) for name, parts in found.items() for source in parts]
    check_study_count(len(named), "The sources")
    check_study_names(name for name, _ in named)
    report.say_of_each([(name, note) for name, source in named for note in source.notes])
    doubts = [(name, doubt) for name, source in named for doubt in source.doubts]
    if request.layer is None and request.usual_layer is not None:
        lacking = (name for name, s in named if s.layer not in (None, request.usual_layer))
        doubts += [(n, f"lacks the training data's layer {request.usual_layer!r}") for n in lacking]
    report.say_of_each(doubts, doubt=True)
    return dict(named)


def _check_enough_to_rank(studies: Mapping[str, RawStudy]) -> None:
    for name, study in studies.items():
        if len(study.obs) < _FEWEST_TO_RANK:
            raise BlastError(
                f"The data of like= were rank-normalised, which ranks samples within a study, and "
                f"{name!r} has only {counted(len(study.obs), 'sample')}. Give at least "
                f"{_FEWEST_TO_RANK}, for example together with the study that they come from."
            )


def _describe_result(
    sources: Mapping[str, Source],
    studies: Mapping[str, RawStudy],
    moments: Mapping[str, GeneMoments],
    kept: Selection,
    settings: PrepareSettings,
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
