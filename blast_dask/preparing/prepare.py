"""`prepare`: from the files and objects that users have to a studies store."""

import logging
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import dask
import xarray as xr
from zarr.storage import MemoryStore

from blast_dask.engine.graphs.execution import Executor, current_client
from blast_dask.engine.graphs.resources import check_workers
from blast_dask.errors import ScaleWarning, warn
from blast_dask.preparing.matrices.workspace import STEPS, Workspace
from blast_dask.preparing.order import Order
from blast_dask.preparing.pipeline import run_steps
from blast_dask.preparing.settings import options_in
from blast_dask.store.formats import STUDIES
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.studies import open_studies, preparation_warnings
from blast_dask.store.transactions.transaction import Transaction

logger = logging.getLogger("blast_dask")

# Any unfinished preparation may be taken over, since each piece of it says what it came from.
RECIPE = {"command": "prepare"}


def prepare(
    sources: Any,
    store: "StoreLike | None",
    *,
    group_by: str | None = None,
    layer: str | None = None,
    genes_in: str | None = None,
    counts: bool | None = None,
    cells: bool | None = None,
    top_genes: int | None = None,
    top_fraction: float | None = None,
    rank_normal: bool = False,
    missing: str = "keep",
    min_studies: int | None = 2,
    samples: Any = None,
    exclude: "str | Iterable[str] | None" = None,
    gene_names: Any = None,
    ignore_case: bool = False,
    log: bool | None = None,
    encoding: str | None = None,
    min_counts: float | None = None,
    min_samples: int | None = None,
    exclude_genes: Any = None,
    categories: "str | Iterable[str] | None" = None,
    na_values: Any = None,
    zeros: str | None = None,
    overwrite: bool = False,
    like: "xr.DataTree | StoreLike | None" = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> xr.DataTree:
    """Match, normalise and select the genes of several studies, and store them for `fit`.

    Each source's values are recognised as counts of cells, bulk counts, unlogged amounts or logs,
    and treated to suit. What was decided, dropped or merged is logged, and kept with the warnings
    in ``attrs["preparation"]``. The work is done block by block on the current Dask scheduler.
    After an interruption, the same call goes on where it stopped.

    Parameters
    ----------
    sources : mapping, sequence or one source
        Paths or URLs of AnnData (.h5ad, Zarr), .h5mu, loom, Cell Ranger output, Matrix Market,
        text tables, Parquet, .xlsx, .rds, .npy or Zarr, or of folders with each sample's output
        from a quantifier such as salmon; or arrays, DataFrames, xarray or AnnData objects. A
        mapping names the studies. Otherwise they take their file's stem, or ``study_1``, ...
    store : path, URL, Zarr store or None
        Where to write. With None, the work and the result stay in this process's memory.
    group_by : str, optional
        A column of sample metadata, or of `samples`, whose values split each source into studies.
    layer : str, optional
        The AnnData layer to read, or ``"raw"``; by default the one with counts, else ``X``. Of a
        quantifier's output, or of a table with several measures for each sample, the one to read.
    genes_in : {"rows", "columns"}, optional
        Where the genes are in sources whose format leaves it open. By default this is told
        from the labels; failing that, arrays and DataFrames are samples by genes.
    counts : bool, optional
        Whether every source holds counts; by default this is told for each. Bulk counts become
        log2(1 + counts per million), with sizes by the median of ratios. With True, single cells
        become log1p(counts per 10,000). False takes the values as they are.
    cells : bool, optional
        Whether the counts are of single cells; by default this is told from them. Every gene's
        counts are then stored as a sparse matrix, and `top_genes` and `top_fraction` only choose
        the genes of a fit.
    top_genes : int, optional
        Keep this many genes: those whose variance ranks highest on average over the studies. The
        default is 5,000 where all sources are counts and `cells` does not hold, and else all.
    top_fraction : float, optional
        Keep the genes that are in this most variable share in every study; with 1, all.
    rank_normal : bool
        Finally replace each gene in each study by Φ⁻¹(rank / (n + 1)).
    missing : {"keep", "mean", "drop", "error"}
        ``"keep"`` leaves missing values as NaN, for the fit to work around. ``"mean"`` fills in
        the gene's mean in that study, and takes a gene that is missing in over half of a study as
        absent there. ``"drop"`` does so with every gene that has a missing value.
    min_studies : int or None
        Keep the genes that so many studies have, or all studies if they are fewer or this is None.
        A gene is NaN in a study that lacks it, whatever `missing` is, and takes no room there.
    samples : path, URL or DataFrame, optional
        A sample sheet, with a row for each sample, as text, .xlsx or .rds. The column of ids is
        found by its matches, and the others become sample metadata.
    exclude : sequence of str, optional
        Samples, columns or studies to leave out. ``"source/label"`` holds for one source only.
    gene_names : path, URL, DataFrame, mapping or str, optional
        Two columns, from old label to new, such as from probe or transcript to symbol. Labels
        that it lacks stay as they are. Or the name of a column of the sources' own, as in ``var``.
    ignore_case : bool
        Match genes whose labels differ only in case.
    log : bool, optional
        Whether to take log2(x + 1) of every source; by default, of those that are unlogged amounts
        such as TPM. With True, a quantifier's TPM is read. False takes the values as they are.
    encoding : str, optional
        The code page of text files that are not Unicode; by default ``"cp1252"``.
    min_counts : float, optional
        Drop the samples that have fewer counts in all. By default empty droplets are found and
        dropped; 0 keeps them.
    min_samples : int, optional
        Drop the studies that have fewer samples, once shallow ones are gone.
    exclude_genes : str, path or sequence of those, optional
        Labels, shell patterns such as ``"MT-*"``, or files of labels. These genes do not count
        towards a sample's total.
    categories : str or sequence of str, optional
        Sample metadata whose numbers name groups, such as clusters.
    na_values : code, sequence of codes, or mapping from column to those, optional
        Further values of sample metadata that mean missing, such as -999.
    zeros : {"values", "missing"}, optional
        Whether a zero means not measured; by default it does where it lies far below the other
        values, as among intensities. Among counts, only a gene that is zero throughout a study,
        though well detected in the others, can be missing.
    overwrite : bool
        Replace an existing studies store, once the new one is whole.
    like : studies, programs, a fit, or the path of one, optional
        Bring new data to the scale of those, on such of their genes as the new data have.
        If they were rank-normalised, each new study needs 20 samples.
    storage_options : mapping, optional
        Passed to fsspec for every URL.
    progress : bool, optional
        Whether to show progress bars; by default, only on a terminal.

    Returns
    -------
    xarray.DataTree
        One child for each study, with float32 ``expression (obs, gene)`` and the sample
        metadata as coordinates. With `cells`, each also has lazy ``counts (obs, gene)``.

    Raises
    ------
    BlastError
        If a source or a setting is unusable. No new store is left, and an old one is kept.

    Examples
    --------
    >>> sources = {"a": "a.h5ad", "b": "b.tsv.gz"}
    >>> studies = prepare(sources, "studies.zarr")
    >>> new = prepare("c.h5ad", None, like=studies)
    """
    order = Order.of(sources, like=like, storage_options=storage_options, **options_in(locals()))
    target = None if store is None else Location.of(store, storage_options)
    studies = run_preparation(order, target, overwrite=overwrite, progress=progress)
    for doubt in preparation_warnings(studies.attrs) or ():
        # `programs` and `fit` scale the genes where that helps, unless they are told not to.
        if not isinstance(doubt, ScaleWarning):
            warn(doubt)
    return studies


def run_preparation(
    order: Order,
    store: Location | None,
    *,
    overwrite: bool,
    progress: bool | None,
    marks: Mapping[str, Any] | None = None,
) -> xr.DataTree:
    """Prepare the studies, and log the report. `marks` are root attributes."""
    if store is None and current_client() is not None:
        order = replace(order, inputs={name: _fetched(v) for name, v in order.inputs.items()})
    target = store or Location.of(MemoryStore())
    transaction = Transaction(
        target,
        STUDIES,
        overwrite=overwrite,
        inputs=list(order.locations(target)),
        recipe=RECIPE,
        data_version=order.signature,
    )
    # Workers cannot write to this process's memory.
    with dask.config.set(scheduler="threads") if store is None else nullcontext(), transaction:
        if transaction.published:
            tree = open_studies(target)
        else:
            workspace = Workspace(Executor(progress), transaction.scratch)
            check_workers([], transaction.scratch, workspace.executor)
            workspace = _resuming(workspace, transaction, order.signature) if store else workspace
            tree = run_steps(order, transaction, workspace, marks or {})
            tree = tree.load() if store is None and not tree.attrs["settings"]["cells"] else tree
    for line in tree.attrs["preparation"]["report"]:
        logger.info("%s", line)
    return tree


def _resuming(workspace: Workspace, transaction: Transaction, signature: str | None) -> Workspace:
    """Keep each source that an earlier run read, and its later steps if nothing has changed."""
    record = transaction.scratch / "signature"
    if transaction.resumed and (signature is None or record.read() != signature.encode()):
        for stale in (record, transaction.scratch / STEPS, transaction.staged):
            stale.delete()
    if signature is not None:
        record.write(signature.encode())
    return replace(
        workspace,
        keeps_results=True,
        resumed=transaction.resumed,
        keeps_steps=signature is not None,
    )


def _fetched(value: Any) -> Any:
    """Data that are persisted on a cluster are out of reach of this process's threads."""
    from distributed import futures_of

    return value.compute() if dask.is_dask_collection(value) and futures_of(value) else value
