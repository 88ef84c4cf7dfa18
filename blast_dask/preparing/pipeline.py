"""The steps from the sources as they were read to the finished store."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from blast_dask.errors import BlastError, counted, some_of
from blast_dask.preparing.cells import write_cells
from blast_dask.preparing.checks.rescaled import Copy, rescaled_copies
from blast_dask.preparing.checks.samples import SampleSums, identical_samples
from blast_dask.preparing.genes.matching import match_genes, other_names, unmatched_labels
from blast_dask.preparing.inspection import copies_warning, inspect_data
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
from blast_dask.preparing.samples.screening import restore_samples, screen_tables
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
from blast_dask.preparing.survey import GeneMoments, survey_and_mend
from blast_dask.preparing.values.normalising import plan_normalisation
from blast_dask.preparing.writing import write_studies
from blast_dask.store.formats import check_study_names
from blast_dask.store.location import Location
from blast_dask.store.studies import SELECTED_GENES, StudiesWriter
from blast_dask.store.transactions.transaction import Transaction

_FEWEST_TO_RANK = 20


class _Unwanted(NamedTuple):
    """What an earlier round of the steps found, and a later one leaves out from the start.

    Attributes
    ----------
    studies
        Those that are too small without their shallow or repeated samples.
    copies, warning
        The positions of the repeated samples in each study, and what is said of them.
    """

    studies: frozenset[str] = frozenset()
    copies: Mapping[str, NDArray[np.intp]] = {}
    warning: str | None = None


_NOTHING_UNWANTED = _Unwanted()


def run_steps(
    order: Order,
    transaction: Transaction,
    workspace: Workspace,
    marks: Mapping[str, Any],
    unwanted: _Unwanted = _NOTHING_UNWANTED,
) -> xr.DataTree:
    """Write and publish the store, with `marks` among its root attributes."""
    settings, template, report = order.settings, order.template, Report()
    least = settings.min_samples or 0
    sources, groups, suspected = _find_samples(order, workspace, report)
    small = leave_out_studies(
        sources, groups, lambda names, size: size < least or bool(names & unwanted.studies)
    )
    _check_some_remain(sources, f"has {least:,} samples", "Lower min_samples= (--min-samples).")
    study_counts = {name: len(groups[name]) or 1 for name in sources}
    genes, maps = match_genes(sources, study_counts, template, order.gene_names, settings, report)
    if next(iter(sources.values())).genes.labels is None:
        settings = replace(settings, unlabelled_genes=len(next(iter(maps.values())).labels))
    studies = make_studies(sources, settings.group_by, groups, workspace, report)
    for name in unwanted.copies.keys() & studies.keys():
        studies[name] = studies[name].without(unwanted.copies[name])
    settings, normalisation, studies = plan_normalisation(
        sources, studies, maps, settings, template, workspace, report
    )
    settings, studies, moments, least_counts = survey_and_mend(
        studies, genes, normalisation, settings, workspace, report
    )
    if settings.cells and template is None and len(studies) > 1:
        # One cell says nothing of how its donor's cells vary.
        least = max(least, 2)
    late = {n for n, s in studies.items() if len(s.obs) - len(moments[n].empty_samples) < least}
    studies = {name: study for name, study in studies.items() if name not in late}
    if {study.origin for study in studies.values()} != set(sources):
        # A source that is left out must have no say in which genes are kept.
        unwanted = unwanted._replace(studies=unwanted.studies | late)
        return run_steps(order, transaction, workspace, marks, unwanted)
    moments = {name: moments[name] for name in studies}
    if small := [*small, *sorted(late)]:
        some = report.record_labels("studies_left_out", "small", small)
        amount = counted(len(small), "study")
        noun = "cells" if settings.cells else "samples"
        report.say(f"Left out {amount} of under {max(least, 2):,} {noun} of their own ({some}).")
    studies = drop_empty_samples(studies, moments, least_counts, settings, report)
    candidates = complete_enough(genes, studies, moments, settings, report)
    candidates = chosen = without_unmeasured(candidates, genes, moments, settings, report)
    if template is None:
        chosen = most_variable(candidates, moments, settings, report)
    elif settings.rank_normal:
        _check_enough_to_rank(studies)
    kept = (candidates if settings.cells else chosen).grouped()
    writer, sums = StudiesWriter(transaction, genes[kept.genes], bool(settings.cells)), {}
    if settings.cells:
        copies = write_cells(writer, studies, normalisation, moments, kept, workspace)
    else:
        sums = write_studies(writer, studies, normalisation, moments, kept, settings, workspace)
        copies = [] if unwanted.warning else _copies(moments, sums, kept, workspace)
    if unwanted.warning is None and copies:
        unwanted = unwanted._replace(warning=copies_warning(copies, studies, template is None))
        if template is None:
            # As a step, so that a run which resumes does not clear what the next round wrote.
            workspace.map("Clearing", _clear, [()], transaction.staged)
            unwanted = _without_copies(unwanted, copies, studies, moments)
            return run_steps(order, transaction, workspace, marks, unwanted)
    if unwanted.warning:
        report.say(unwanted.warning, doubt=True)
    data = (sources, studies, genes, chosen.grouped(), moments, sums, normalisation.scales)
    inspect_data(*data, settings, report, is_training=template is None, suspected=suspected)
    _describe_result(sources, studies, moments, kept, settings, report)
    attrs = {"settings": settings.as_json(), "preparation": report.as_json(), **marks}
    if len(chosen.genes) < len(kept.genes):
        attrs[SELECTED_GENES] = list(genes[chosen.genes])
    elif template and template.selected:
        attrs[SELECTED_GENES] = template.selected
    are_counts = all(scale.is_of_counts for scale in normalisation.scales.values())
    writer.write_left_out_genes(unmatched_labels(maps.values(), genes[kept.genes]))
    writer.write_gene_coords(other_names(maps.values(), template), normalisation.profile)
    return writer.publish(attrs, [moments[name].library_sizes for name in studies if are_counts])


def _copies(
    moments: Mapping[str, GeneMoments],
    sums: Mapping[str, SampleSums],
    kept: Selection,
    workspace: Workspace,
) -> list[Copy]:
    found = identical_samples(sums, kept.common, workspace.executor)
    excerpts = {name: each.excerpt for name, each in moments.items() if each.excerpt.size}
    if len(excerpts) > 1:
        (rescaled,) = workspace.executor.each("Comparing studies", rescaled_copies, [excerpts])
        found += rescaled
    return list({copy[:2]: copy for copy in found}.values())


def _without_copies(
    unwanted: _Unwanted,
    copies: Sequence[Copy],
    studies: Mapping[str, RawStudy],
    moments: Mapping[str, GeneMoments],
) -> _Unwanted:
    rows, positions, emptied = defaultdict(list), {}, set[str]()
    for name, row, _, _ in copies:
        rows[name].append(row)
    for name, own in rows.items():
        left, empty = len(studies[name].obs), moments[name].empty_samples
        positions[name] = np.delete(np.arange(left + len(empty)), empty)[own]
        if left - len(own) < 2 and len(emptied) + 1 < len(studies):
            emptied.add(name)
    return unwanted._replace(studies=unwanted.studies | emptied, copies=positions)


def _clear(staged: Location) -> bool:
    staged.delete()
    return True


def _find_samples(
    order: Order, workspace: Workspace, report: Report
) -> tuple[dict[str, Source], dict[str, Groups], set[str]]:
    """The sources, with their samples settled and described; their groups; the labels in doubt."""
    found = read_sources(order.inputs, order.versions, order.request, workspace)
    sources = _flattened(found, order.request, report)
    known = order.template.genes if order.template else None
    listed = (column for sheet in order.sheets for column in sheet.texts.values())
    orient(sources, order.settings.genes_in, known, listed, report)
    for source in sources.values():
        restore_samples(source)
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
    samples = counted(
        sum(len(study.obs) for study in studies.values()), "cell" if settings.cells else "sample"
    )
    common = f", of which all studies have {kept.common:,}" if kept.common < total else ""
    report.say(
        f"Prepared {counted(len(studies), 'study')}: {samples} by {counted(total, 'gene')}{common}."
    )
