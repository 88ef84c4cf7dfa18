"""Posterior draws, mapped over blocks of genes. Each task writes its own chunks."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from blast_dask.model.conjugate import Estimates
from blast_dask.model.draws import Calibration, Drawn, draw_pooled
from blast_dask.model.gap_draws import draw_per_study_with_gaps, draw_pooled_with_gaps
from blast_dask.model.gibbs import draw_per_study
from blast_dask.model.linalg import Matrix
from blast_dask.model.streams import GENES_PER_STREAM, GeneStreams
from blast_dask.posterior.gene_blocks import Model, by_path, in_parts
from blast_dask.studies.study import Array
from blast_dask.sweeps.output import Output, Write
from blast_dask.sweeps.slabs import Cut, Slabs

_CHUNK_BYTES, _LARGEST_CHUNK_BYTES = 4 * 2**20, 32 * 2**20
_MOST_CHUNKS, _MOST_TASKS, _FEWEST_CHUNKS = 1024, 512, 8
_MOST_GENES_PER_TASK = 2**15
_FEWEST_GENES = 256


def block_genes(genes: int, draws: int, widest: int) -> tuple[int, int]:
    """The genes in a chunk of draws and in a task, for variables up to `widest` columns."""
    gene_bytes = 4 * draws * max(1, widest)
    wanted = max(
        _CHUNK_BYTES // gene_bytes, min(genes // _MOST_CHUNKS, _LARGEST_CHUNK_BYTES // gene_bytes)
    )
    wanted = min(wanted, _MOST_GENES_PER_TASK, max(_FEWEST_GENES, genes // _FEWEST_CHUNKS))
    chunk = max(1, round(wanted / GENES_PER_STREAM)) * GENES_PER_STREAM
    per_task = min(math.ceil(genes / chunk / _MOST_TASKS), max(1, _MOST_GENES_PER_TASK // chunk))
    return chunk, chunk * per_task


def sampler_inputs(model: Model) -> list[str]:
    """The per-gene variables that draws are made from."""
    if model.settings.per_study:
        corrections = ["statistics/*/noise_correction"] * model.settings.joint
        whitening = ["statistics/whitening"] * (model.settings.whiten and model.gaps is not None)
        own = [*model.statistics_paths(), *model.paths(*corrections, *whitening)]
    elif model.gaps is not None:
        own = [*model.statistics_paths(), "estimates/noise_variance"]
    else:
        own = model.paths(
            "estimates/shared_loadings", "estimates/*/specific_loadings", "estimates/noise_variance"
        )
    return ["statistics/gene_index", *own]


def write_draws(
    model: Model, inputs: Mapping[str, Array], inflation: list[float] | None, output: Output
) -> None:
    """Write the group ``posterior``, from the arrays that `sampler_inputs` names."""
    settings, design, paths = model.settings, model.design, sampler_inputs(model)
    genes, draws = inputs[paths[0]].shape[0], settings.draws
    chunk, task = block_genes(genes, draws, max(design.shared_rank, *design.specific_ranks))
    if model.gaps is not None:
        most = max(1, 2 * model.genes_at_a_time() // GENES_PER_STREAM) * GENES_PER_STREAM
        chunk, task = (chunk, task) if chunk <= most else (most, task // most * most)
    output.put("posterior/chain", [0])
    output.put("posterior/draw", np.arange(draws))
    output.put("posterior/shared_factor", np.arange(design.shared_rank))
    columns: dict[str, tuple[int, ...]] = {"posterior/shared_loadings": (design.shared_rank,)}
    for name, rank in zip(model.names, design.specific_ranks, strict=True):
        output.put(f"posterior/{name}/specific_factor", np.arange(rank))
        columns[f"posterior/{name}/specific_loadings"] = (rank,)
    noise = "posterior/*/noise_variance" if settings.per_study else "posterior/noise_variance"
    columns |= dict.fromkeys(model.paths(noise), ())
    for path, shape in columns.items():
        output.create(path, (1, draws, genes, *shape), np.float32, chunk)
    if settings.joint:
        calibration = Calibration.joint(design, draws, settings.seed)
    else:
        shared, *specific = inflation or [1.0] * (1 + len(model.names))
        calibration = Calibration.inflating(design, draws, shared, specific)
    cut = Cut([inputs[path] for path in paths], 0, task)
    output.fill("Sampling", partial(_sample, model, calibration, chunk), cut, list(columns))


def _sample(model: Model, calibration: Calibration, chunk: int, slabs: Slabs, write: Write) -> None:
    for span, whole in by_path(sampler_inputs(model), slabs):
        for within, block in in_parts(whole, chunk):
            genes = slice(span.start + within.start, span.start + within.stop)
            for study, name, values in _draw(model, calibration, block):
                group = "posterior" if study is None else f"posterior/{model.names[study]}"
                write(f"{group}/{name}", genes, values[None])


def _draw(model: Model, calibration: Calibration, block: Mapping[str, Matrix]) -> Iterator[Drawn]:
    streams = GeneStreams(model.settings.seed, block["statistics/gene_index"])
    if not model.settings.per_study and model.gaps is not None:
        equations, scale = model.equations(block), block["estimates/noise_variance"]
        yield from draw_pooled_with_gaps(equations, scale, model.prior, calibration, streams)
        return
    if not model.settings.per_study:
        # This posterior scales with the gene, so estimates in the data's units need no whitening.
        specific = model.each(block, "estimates/*/specific_loadings")
        noise = [block["estimates/noise_variance"]]
        estimates = Estimates(block["estimates/shared_loadings"], specific, noise)
        yield from draw_pooled(estimates, model.design, model.prior, calibration, streams)
        return
    corrections = (
        model.each(block, "statistics/*/noise_correction") if model.settings.joint else None
    )
    unit = block.get("statistics/whitening")
    if model.gaps is None:
        statistics = model.statistics(block)
        drawn = draw_per_study(statistics, model.prior, corrections, calibration, streams)
    else:
        equations = model.equations(block).divided_by(unit)
        measured = corrections and [each[~np.isnan(each)] for each in corrections]
        drawn = draw_per_study_with_gaps(equations, measured, model.prior, calibration, streams)
    for study, name, values in drawn:
        if unit is not None:
            values = (values * (unit**2 if values.ndim == 2 else unit[:, None])).astype(np.float32)
        yield study, name, values
