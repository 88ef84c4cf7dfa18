"""`simulate`: studies whose true parameters are known."""

import math
from collections.abc import Callable, Sequence, Sized
from functools import partial
from operator import call
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.graphs.resources import check_workers
from blast_dask.errors import BlastError, require_choice, require_count
from blast_dask.linalg.dense import Array
from blast_dask.simulation.accuracy import errors_against
from blast_dask.simulation.designs import DEFAULTS, Truth
from blast_dask.simulation.subsets import SubsetTruth
from blast_dask.store.arrays import Region, StoredArray
from blast_dask.store.formats import STUDIES, format_attrs
from blast_dask.store.layout import study_chunks
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.studies import StudiesWriter
from blast_dask.store.transactions.transaction import Transaction
from blast_dask.studies.labels import numbered

_TRUTH_ROWS = 2**17
_MOST_TASKS = 1024


class Simulation(NamedTuple):
    """Simulated studies, and the parameters behind them.

    Attributes
    ----------
    studies : xarray.DataTree
        Ready for `fit`.
    truth : xarray.DataTree
        Lazy, and laid out like a fit's ``estimates``: ``shared_loadings``, and for each study
        ``specific_loadings``, ``shared_scores``, ``specific_scores`` and ``noise_variance``.
        The designs with subsets add ``loadings (gene, program)`` and ``score_variance (study,
        program)``, which is 0 where a study lacks a program.
    """

    studies: xr.DataTree
    truth: xr.DataTree

    def errors(self, fit: xr.DataTree) -> dict[str, float]:
        """The errors of a fit of these studies, as the paper measures them.

        Returns
        -------
        dict
            ``shared_covariance`` and ``specific_covariance``: relative errors in the Frobenius
            norm. ``shared_scores`` and ``specific_scores``: root mean square errors after the best
            rotation. Each is the mean over studies.
        """
        return errors_against(self.truth, fit)


def simulate(
    design: str = "independent",
    store: "StoreLike | None" = None,
    *,
    studies: int | None = None,
    samples: int | Sequence[int] | None = None,
    genes: int | None = None,
    shared_rank: int | None = None,
    specific_ranks: int | Sequence[int] | None = None,
    seed: int = 0,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> Simulation:
    """Simulate studies of any size, in float32.

    Noise variances are U(0.5, 5). In the paper's designs each loading is 0 or else N(0, 0.5²),
    with even odds.

    Parameters
    ----------
    design : {"independent", "collinear", "heteroscedastic", "small", "strong", "subsets",
              "dense-subsets"}
        "collinear" adds one confounder to the shared loadings and to those of all studies but
        the first. "heteroscedastic" gives each study its own noise variances. These three default
        to 5 studies of 500 by 500, with ranks 10 and 5. "small" is 3 studies of 300 by 200 with
        ranks 5 and 4. "strong" is the same with 1,000 genes, of which every fourth has its
        loadings multiplied by 4. It is ours, as are the last two, which are for `programs`: 5
        studies of 100 by 2,000, with 4 programs in all, 5 in random subsets (given three studies
        or more), and 1 in each study alone. A program's variance is 1 to 3 in a study that has
        it. Its loadings are N(0, 0.5) on a fifth of the genes, or if dense N(0, 0.1) on all.
    store : path, URL or Zarr store, optional
        Where to write the studies. Without one they are lazy, and made anew whenever they are read.
    studies, genes, shared_rank : int, optional
        Replace the design's defaults.
    samples, specific_ranks : int or sequence of int, optional
        One number for all studies, or one for each.
    seed : int
        The same arguments give the same values, with or without a store.
    overwrite, storage_options, progress
        As for `fit`.

    Returns
    -------
    Simulation
        The pair ``(studies, truth)``. ``studies.attrs["simulation"]`` holds the arguments.
    """
    require_choice("design", design, DEFAULTS)
    default = DEFAULTS[design]
    if studies is None:
        listed = [len(each) for each in (samples, specific_ranks) if isinstance(each, Sized)]
        studies = listed[0] if listed else default["studies"]
    count = require_count("studies", studies, 1)
    sizes = _for_each("samples", default["samples"] if samples is None else samples, count, 2)
    specific = default["specific_ranks"] if specific_ranks is None else specific_ranks
    ranks = [
        require_count(
            "shared_rank", default["shared_rank"] if shared_rank is None else shared_rank
        ),
        *_for_each("specific_ranks", specific, count, 0),
    ]
    genes = require_count("genes", default["genes"] if genes is None else genes, 2)
    kind = SubsetTruth.drawn if design.endswith("subsets") else Truth
    truth = kind(design, sizes, genes, ranks, require_count("seed", seed))
    arguments = {"design": design, "samples": sizes, "genes": genes, "seed": truth.seed}
    attrs = {"simulation": arguments | {"shared_rank": ranks[0], "specific_ranks": ranks[1:]}}
    labels = np.array([f"g{number}" for number in range(genes)], object)
    names = [f"study_{number + 1}" for number in range(count)]
    if store is None:
        tree = _lazy_studies(truth, names, labels)
        tree.attrs = attrs | {"studies": names} | format_attrs(STUDIES, complete=True)
    else:
        with Transaction(Location.of(store, storage_options), STUDIES, overwrite=overwrite) as run:
            check_workers([], run.scratch)
            writer = StudiesWriter(run, labels)
            _write_studies(truth, names, writer, Executor(progress))
            tree = writer.publish(attrs)
    return Simulation(tree, _truth_tree(truth, names, labels))


def _for_each(name: str, value: Any, count: int, least: int) -> list[int]:
    values = list(value) if np.ndim(value) else [value] * count
    if len(values) != count:
        raise BlastError(
            f"{name} has {len(values)} entries for {count} studies. "
            "Give one number, or one for each."
        )
    return [require_count(name, each, least) for each in values]


def _lazy(
    function: Callable[..., Array], shape: Sequence[int], chunks: Sequence[int], dtype: Any
) -> Any:
    """A Dask array whose blocks are ``function(slice of each chunked axis)``."""
    if 0 in shape:
        return np.zeros(shape, dtype)
    whole = (*chunks, *shape[len(chunks) :])
    meta = np.empty((0,) * len(shape), dtype)
    block = partial(_block, function, shape, chunks)
    return da.map_blocks(block, chunks=da.core.normalize_chunks(whole, shape), meta=meta)


def _block(
    function: Any, shape: Sequence[int], chunks: Sequence[int], block_id: Any = None
) -> Array:
    axes = zip(block_id, chunks, shape, strict=False)
    return np.asarray(function(*(slice(i * size, min((i + 1) * size, n)) for i, size, n in axes)))


def _lazy_studies(truth: Truth, names: list[str], labels: Array) -> xr.DataTree:
    nodes = {"/": xr.Dataset(coords={"gene": labels})}
    for study, chunks in enumerate(study_chunks(truth.sizes, truth.genes, 4)):
        shape = truth.sizes[study], truth.genes
        values = _lazy(partial(truth.expression, study), shape, chunks, np.float32)
        nodes[names[study]] = xr.Dataset(
            {"expression": (("obs", "gene"), values)}, {"obs": numbered(shape[0])}
        )
    return xr.DataTree.from_dict(nodes)


def _write_studies(
    truth: Truth, names: list[str], writer: StudiesWriter, executor: Executor
) -> None:
    arrays, regions = [], []
    for study, chunks in enumerate(study_chunks(truth.sizes, truth.genes, 4)):
        obs = numbered(truth.sizes[study])
        arrays.append(writer.add_study(names[study], obs, {}, dtype=np.float32, chunks=chunks))
        grid = da.core.normalize_chunks(chunks, arrays[-1].shape)
        regions += [(study, region) for region in da.core.slices_from_chunks(grid)]
    step = math.ceil(len(regions) / _MOST_TASKS)
    jobs = [(regions[start : start + step],) for start in range(0, len(regions), step)]
    executor.map("Simulating", call, jobs, partial(_write_chunks, truth, arrays))


def _write_chunks(
    truth: Truth, arrays: list[StoredArray], regions: list[tuple[int, Region]]
) -> None:
    for study, region in regions:
        arrays[study].write(region, truth.expression(study, *region))


def _truth_tree(truth: Truth, names: list[str], labels: Array) -> xr.DataTree:
    def variable(function: Any, **sizes: int) -> tuple[tuple[str, ...], Any]:
        return tuple(sizes), _lazy(function, tuple(sizes.values()), [_TRUTH_ROWS], float)

    genes, shared = truth.genes, truth.ranks[0]
    loadings = variable(partial(truth.loadings, 0), gene=genes, shared_factor=shared)
    nodes = {"/": xr.Dataset({"shared_loadings": loadings}, {"gene": labels})}
    if isinstance(truth, SubsetTruth):
        programs = range(truth.variances.shape[1])
        of_all = partial(truth.program_loadings, programs)
        nodes["/"]["loadings"] = variable(of_all, gene=genes, program=len(programs))
        nodes["/"]["score_variance"] = ("study", "program"), truth.variances
    for study, (size, rank) in enumerate(zip(truth.sizes, truth.ranks[1:], strict=True)):
        part = study + 1
        variables = {
            "specific_loadings": variable(
                partial(truth.loadings, part), gene=genes, specific_factor=rank
            ),
            "shared_scores": variable(
                partial(truth.scores, study, 0), obs=size, shared_factor=shared
            ),
            "specific_scores": variable(
                partial(truth.scores, study, part), obs=size, specific_factor=rank
            ),
            "noise_variance": variable(partial(truth.noise_variance, study), gene=genes),
        }
        nodes[names[study]] = xr.Dataset(variables, {"obs": numbered(size)})
    return xr.DataTree.from_dict(nodes)
