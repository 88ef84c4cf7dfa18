"""How far the model is from the samples, as a prior that is fitted once on a sample of pairs."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from blast_dask.blast.mathematics.misfit import (
    BeyondShared,
    StudyDesign,
    StudyPairs,
    in_common,
    panel_of,
)
from blast_dask.blast.mathematics.shrinkage import fitted_prior
from blast_dask.blast.posterior.gene_blocks import Block
from blast_dask.blast.posterior.sketches import sampled_genes
from blast_dask.engine.runs.output import Output, Target
from blast_dask.linalg.dense import Array
from blast_dask.store.arrays import StoredArray
from blast_dask.studies.gathering import Studies


def write_misfit_priors(studies: Studies, center: bool, output: Output) -> None:
    """Write the priors of each study and of the shared part, once the estimates are written."""
    genes, tails = sampled_genes(studies), output.arrays["diagnostics/tail_weights"][:]
    designs, total = [], sum(studies.sizes)
    for member, size, own in zip(studies.members, studies.sizes, tails, strict=True):
        spent = center + member.covariate_count
        has_gaps = f"statistics/{member.name}/gap_bits" in output.arrays
        designs.append(StudyDesign(member.name, size, spent, size / total, has_gaps, own))
    panel, jobs = [design.name for design in panel_of(designs)], []
    for design in designs:
        arrays = {path: output.arrays[path] for path in design.paths}
        held = {path: a if isinstance(a, StoredArray) else a[genes] for path, a in arrays.items()}
        jobs.append((design, held, design.name in panel))

    def fitted() -> tuple[Array, Array]:
        found = output.executor.each("Misfit", partial(_of_study, genes), jobs)
        common = in_common(beyond for _, beyond in found if beyond is not None)
        # The mean over studies is far noisier than the shared part, which a small prior swamps.
        return np.array([priors for priors, _ in found]), fitted_prior(common, doubtful=True)

    own, shared = output.checkpoints.remember("misfit", fitted)
    output.put("diagnostics/misfit_priors", own)
    output.put("diagnostics/shared_misfit_prior", shared)


def _of_study(
    genes: Array, job: tuple[StudyDesign, Mapping[str, Target], bool]
) -> tuple[list[Array], BeyondShared | None]:
    design, arrays, is_in_panel = job
    pairs = _pairs(design, block := _read(arrays, genes))
    steps = pairs.in_factors, pairs.in_residuals, design.in_variances(design.genes(block))
    return list(map(fitted_prior, steps)), pairs.beyond_shared() if is_in_panel else None


def _pairs(design: StudyDesign, block: Block) -> StudyPairs:
    halves = ({path: values[first::2] for path, values in block.items()} for first in (0, 1))
    left, right = map(design.genes, halves)
    return StudyPairs(design, left, right)


def _read(arrays: Mapping[str, Target], genes: Array) -> Block:
    """Read these genes chunk by chunk. Arrays in memory came with no others."""
    block = {}
    for path, array in arrays.items():
        if isinstance(array, StoredArray):
            runs = np.split(genes, np.flatnonzero(np.diff(genes // array.chunks[0])) + 1)
            read = partial(array.read, buffer=array.new_buffer())
            array = np.concatenate([read(slice(r[0], r[-1] + 1))[r - r[0]] for r in runs])
        block[path] = array
    return block
