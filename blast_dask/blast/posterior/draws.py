"""Posterior draws, mapped over blocks of genes. Each task writes its own chunks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import getitem

import dask.array as da
import numpy as np

from blast_dask.blast.mathematics.conjugate import Prior
from blast_dask.blast.mathematics.draws import Calibration
from blast_dask.blast.posterior.gene_blocks import Block, Model, by_path, in_parts, over_variables
from blast_dask.blast.settings import FitSettings
from blast_dask.engine.runs.output import Output, Write
from blast_dask.engine.sweeps.slabs import Slabs, Slicing
from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import GENES_PER_STREAM, GeneStreams
from blast_dask.store.arrays import StoredArray
from blast_dask.studies.study import StudyArray

_CHUNK_BYTES, _LARGEST_CHUNK_BYTES = 4 * 2**20, 32 * 2**20
_FEWEST_CHUNKS, _MOST_CHUNKS = 8, 1024
_AMPLE_TASKS, _MOST_TASKS = 64, 512
_MOST_GENES_PER_TASK = 2**15
_FEWEST_GENES = 256
MOST_HELD_BYTES = 128 * 2**20


def draw_bytes(settings: FitSettings, genes: int, shared: int, specific: Sequence[int]) -> int:
    noises = 1 + len(specific) if settings.per_study else 1
    return 4 * settings.draws * genes * (shared + sum(specific) + noises)


def block_genes(genes: int, draws: int, widest: int) -> tuple[int, int]:
    """Return the genes in a chunk of draws and in a task, for variables up to `widest` columns."""
    gene_bytes = 4 * draws * max(1, widest)
    wanted = max(
        _CHUNK_BYTES // gene_bytes, min(genes // _MOST_CHUNKS, _LARGEST_CHUNK_BYTES // gene_bytes)
    )
    wanted = min(wanted, _MOST_GENES_PER_TASK, max(_FEWEST_GENES, genes // _FEWEST_CHUNKS))
    chunk = max(1, round(wanted / GENES_PER_STREAM)) * GENES_PER_STREAM
    # Every task reads whole chunks of the estimates, which are far longer than those of draws.
    chunks = math.ceil(genes / chunk)
    fewest = 1 + (chunks >= 2 * _FEWEST_CHUNKS) + (chunks >= 2 * _AMPLE_TASKS)
    per_task = max(math.ceil(chunks / _MOST_TASKS), fewest)
    return chunk, chunk * min(per_task, max(1, _MOST_GENES_PER_TASK // chunk))


def sampler_inputs(model: Model) -> list[str]:
    """Return the per-gene variables that draws are made from."""
    return ["statistics/gene_index", *model.sampler_inputs()]


def write_draws(
    model: Model,
    prior: Prior,
    inputs: Mapping[str, StudyArray],
    inflation: list[float] | None,
    output: Output,
) -> None:
    """Write the group ``posterior``, from the arrays that `sampler_inputs` names.

    Without a store, large draws are lazy, and are made anew whenever they are read.
    """
    settings, design, paths = model.settings, model.design, sampler_inputs(model)
    genes, draws = inputs[paths[0]].shape[0], settings.draws
    chunk, task = block_genes(genes, draws, max(design.shared_rank, *design.specific_ranks))
    most = max(1, 2 * model.genes_at_a_time() // GENES_PER_STREAM) * GENES_PER_STREAM
    chunk, task = (chunk, task) if chunk <= most else (most, task // most * most)
    output.put("posterior/chain", [0])
    output.put("posterior/draw", np.arange(draws))
    output.put("posterior/shared_factor", np.arange(design.shared_rank))
    columns: dict[str, tuple[int, ...]] = {"posterior/shared_loadings": (design.shared_rank,)}
    for name, rank in zip(model.names, design.specific_ranks, strict=True):
        output.put(f"posterior/{name}/specific_factor", np.arange(rank))
        columns[f"posterior/{name}/specific_loadings"] = (rank,)
    columns["posterior/noise_variance"] = ()
    if settings.per_study:
        columns |= dict.fromkeys(model.paths("posterior/*/noise_variance"), ())
    size = draw_bytes(settings, genes, design.shared_rank, design.specific_ranks)
    is_lazy = output.checkpoints.folder is None and size > MOST_HELD_BYTES
    for path, shape in columns.items():
        output.create(path, (1, draws, 0 if is_lazy else genes, *shape), np.float32, chunk)
    if settings.joint:
        calibration = Calibration.joint(design, draws, settings.seed)
    else:
        shared, *specific = inflation or [1.0] * (1 + len(model.names))
        calibration = Calibration.inflating(design, draws, shared, specific)
    kernel, arrays = partial(_draws, model, prior, calibration), [inputs[path] for path in paths]
    if not is_lazy:
        writing = partial(_sample, kernel, paths, chunk)
        output.fill("Sampling", writing, Slicing(arrays, 0, task), list(columns))
        return
    lazy = [array.lazy() if isinstance(array, StoredArray) else array for array in arrays]
    blocks = over_variables(_all_draws, kernel, dict(zip(paths, lazy, strict=True)), chunk)
    for path, shape in columns.items():
        axes = "cdik"[: 3 + len(shape)]
        output.arrays[path] = da.blockwise(
            *(getitem, axes, blocks, "i", path, None),
            new_axes=dict(zip("cdk", (1, draws, *shape), strict=False)),
            token="draws",
            meta=np.empty((0,) * len(axes), np.float32),
        )


def _draws(
    model: Model, prior: Prior, calibration: Calibration, block: Block
) -> Iterator[tuple[str, Array]]:
    streams = GeneStreams(model.settings.seed, block["statistics/gene_index"])
    unit = block.get("statistics/whitening")
    for study, name, values in model.draws(block, prior, calibration, streams):
        if unit is not None:
            values = values * (unit**2 if name == "noise_variance" else unit[:, None])
        group = "posterior" if study is None else f"posterior/{model.names[study]}"
        yield f"{group}/{name}", values[None].astype(np.float32, copy=False)


def _all_draws(kernel: "partial[Iterator[tuple[str, Array]]]", block: Block) -> Block:
    return dict(kernel(block))


def _sample(
    kernel: "partial[Iterator[tuple[str, Array]]]",
    paths: Sequence[str],
    chunk: int,
    slabs: Slabs,
    write: Write,
) -> None:
    for span, whole in by_path(paths, slabs):
        for within, block in in_parts(whole, chunk):
            for path, values in kernel(block):
                write(path, slice(span.start + within.start, span.start + within.stop), values)
