"""`prepare`: from the files and objects that users have to a studies store."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

from blast_dask.errors import BlastError, warn
from blast_dask.inputs.files import File
from blast_dask.inputs.genes import match_genes
from blast_dask.inputs.matrices.workspace import Workspace
from blast_dask.inputs.naming import check_study_count, name_inputs
from blast_dask.inputs.orientation import orient
from blast_dask.inputs.readers.detect import read_sources
from blast_dask.inputs.report import Report, counted
from blast_dask.inputs.selection import (
    Selection,
    complete_enough,
    drop_empty_samples,
    most_variable,
)
from blast_dask.inputs.settings import Settings, Template
from blast_dask.inputs.source import Request, Source
from blast_dask.inputs.studies import Study, find_groups, make_studies
from blast_dask.inputs.survey import Moments, survey
from blast_dask.inputs.writing import write_studies
from blast_dask.runtime.execution import Executor, current_client
from blast_dask.runtime.resources import check_workers
from blast_dask.store.arrays import behind
from blast_dask.store.formats import STUDIES, check_study_names
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.studies import StudiesWriter
from blast_dask.store.transaction import Transaction

logger = logging.getLogger("blast_dask")

_FEWEST_TO_RANK = 20


def prepare(
    sources: Any,
    store: "StoreLike | None",
    *,
    group_by: str | None = None,
    layer: str | None = None,
    genes_in: str | None = None,
    counts: bool = False,
    top_genes: int | None = None,
    top_fraction: float | None = None,
    rank_normal: bool = False,
    missing: str = "mean",
    min_studies: int | None = None,
    overwrite: bool = False,
    like: "xr.DataTree | StoreLike | None" = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.DataTree:
    """Match, normalise and select the genes of several studies, and store them for `fit`.

    The work is done block by block on the current Dask scheduler. What was decided, dropped,
    filled or merged is logged, and kept in ``attrs["preparation"]``.

    Parameters
    ----------
    sources : mapping, sequence or one source
        Paths or URLs of AnnData (.h5ad, Zarr), Cell Ranger output, text tables, HTSeq folders,
        Parquet, .xlsx, .npy or Zarr; or arrays, DataFrames, xarray or AnnData objects. A mapping
        names the studies. Otherwise they take their file's stem, or ``study_1``, ``study_2``, ...
    store : path, URL, Zarr store or None
        Where to write. With None, the work and the result stay in this process's memory.
    group_by : str, optional
        A column of sample metadata whose values split each source into studies.
    layer : str, optional
        The AnnData layer to read in place of ``X``; ``"raw"`` reads ``raw.X``.
    genes_in : {"rows", "columns"}, optional
        Where the genes are in sources whose format leaves it open. By default this is told
        from the labels; failing that, arrays and DataFrames are samples by genes.
    counts : bool
        Scale each sample to 10,000 counts over all its source's genes, then take log1p.
    top_genes : int, optional
        Keep this many genes: those whose variance ranks highest on average over the studies.
    top_fraction : float, optional
        Keep the genes that are in this most variable share in every study.
    rank_normal : bool
        Finally replace each gene in each study by Φ⁻¹(rank / (n + 1)).
    missing : {"mean", "drop", "error", "keep"}
        ``"mean"`` fills in the gene's mean in that study, and drops genes that are missing in
        over half of a study. ``"drop"`` drops every gene with a missing value. ``"keep"``
        leaves missing values as NaN, for the fit to work around.
    min_studies : int, optional
        Keep the genes that so many studies have; by default, those that all have. A gene is NaN
        in a study that lacks it, whatever `missing` is, and takes no room there.
    overwrite : bool
        Replace an existing studies store, once the new one is whole.
    like : studies, fit, or the path of either, optional
        Prepare new data as those were: by the same transform, on those of their genes that the
        new data have. If they were rank-normalised, each new study needs 20 samples.
    storage_options : mapping, optional
        Passed to fsspec for every URL.
    progress : bool, optional
        Whether to show progress bars; by default, only on a terminal.

    Returns
    -------
    xarray.DataTree
        One child for each study, with float32 ``expression (obs, gene)`` and the sample
        metadata as coordinates.

    Raises
    ------
    BlastError
        If a source or a setting is unusable. No new store is left, and an old one is kept.

    Examples
    --------
    >>> sources = {"a": "a.h5ad", "b": "b.tsv.gz"}
    >>> studies = prepare(sources, "studies.zarr", counts=True, top_genes=5000)
    >>> new = prepare("c.h5ad", None, like=studies)
    """
    settings = Settings(
        *(group_by, layer, genes_in, counts, top_genes, top_fraction, rank_normal, missing),
        min_studies=min_studies,
    ).checked()
    template = None if like is None else Template.of(like, storage_options)
    request = Request(layer, template.settings.layer if template else None, group_by)
    settings = template.adopted_by(settings) if template else settings
    inputs = name_inputs(sources, storage_options)
    if store is None and current_client() is not None:
        inputs = {name: _fetched(value) for name, value in inputs.items()}
    target = Location.of(MemoryStore() if store is None else store, storage_options)
    protected = list(_locations(inputs, target))
    protected += [template.location] if template and template.location else []
    report = Report()
    with (
        # Workers cannot write to this process's memory.
        dask.config.set(scheduler="threads") if store is None else nullcontext(),
        Transaction(target, STUDIES, overwrite=overwrite, inputs=protected) as transaction,
    ):
        check_workers([], transaction.scratch)
        workspace = Workspace(Executor(progress), transaction.scratch)
        found = _flattened(read_sources(inputs, request, workspace), request, report)
        tree = _prepare(found, settings, template, transaction, workspace, report)
        tree = tree.load() if store is None else tree
    for line in tree.attrs["preparation"]["report"]:
        logger.info("%s", line)
    for doubt in report.doubts:
        warn(doubt)
    return tree


def _prepare(
    sources: dict[str, Source],
    settings: Settings,
    template: Template | None,
    transaction: Transaction,
    workspace: Workspace,
    report: Report,
) -> xr.DataTree:
    orient(sources, settings.genes_in, template.genes if template else None, report)
    groups = find_groups(sources, settings.group_by)
    study_counts = {name: len(each) or 1 for name, each in groups.items()}
    genes, maps = match_genes(sources, study_counts, template, settings, report)
    if next(iter(sources.values())).genes.labels is None:
        settings = replace(settings, unlabelled_genes=len(next(iter(maps.values())).labels))
    studies = make_studies(sources, settings.group_by, groups, workspace, report)
    moments = survey(studies, genes, maps, settings, workspace)
    studies = drop_empty_samples(studies, moments, settings.counts, report)
    if settings.counts:
        report.say(f"Scaled each sample to {settings.library_size:,g} counts, and took log1p.")
    elif template is None and not settings.rank_normal:
        hint = "has only whole numbers; if they are raw counts, pass counts=True (--counts)"
        report.say_of_each([(name, hint) for name, each in moments.items() if each.whole])
    kept = complete_enough(genes, studies, moments, settings, report)
    if template is None:
        kept = most_variable(kept, moments, settings, report)
    elif settings.rank_normal:
        _check_enough_to_rank(studies)
    kept = kept.grouped()
    _describe_result(sources, studies, moments, kept, settings, report)
    writer = StudiesWriter(transaction, genes[kept.genes])
    write_studies(writer, studies, maps, moments, kept, settings, workspace)
    return writer.publish({"settings": settings.as_json(), "preparation": report.as_json()})


def _fetched(value: Any) -> Any:
    """Data that are persisted on a cluster are out of reach of this process's threads."""
    from distributed import futures_of

    return value.compute() if dask.is_dask_collection(value) and futures_of(value) else value


def _locations(inputs: Mapping[str, Any], target: Location) -> Iterator[Location]:
    """Where the inputs are stored, as far as the output could be among them."""
    for value in inputs.values():
        if isinstance(value, File):
            if value.is_local or value.label.split("://")[0] == target.label.split("://")[0]:
                yield value.location
        elif isinstance(value, zarr.Array):
            yield Location.of(value.store) / value.path
        else:
            nodes = value.subtree if isinstance(value, xr.DataTree) else [value]
            arrays = (v for node in nodes for v in getattr(node, "data_vars", {0: node}).values())
            for array in arrays:
                data = array.data if isinstance(array, xr.DataArray) and array.chunks else array
                if isinstance(data, da.Array) and (stored := behind(data)) is not None:
                    yield stored.location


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
