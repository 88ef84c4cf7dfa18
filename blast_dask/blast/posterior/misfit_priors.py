"""How far the model is from the samples, as a prior that is fitted once on a sample of pairs."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from blast_dask.blast.mathematics.misfit import StudyDesign, StudyPairs, in_common, panel_of
from blast_dask.blast.mathematics.shrinkage import fitted_prior
from blast_dask.blast.posterior.gene_blocks import Block
from blast_dask.blast.posterior.sketches import sampled_genes
from blast_dask.engine.graphs.execution import Bulky
from blast_dask.engine.runs.output import Output, Target
from blast_dask.linalg.dense import Array
from blast_dask.store.arrays import StoredArray
from blast_dask.studies.gathering import Studies

_FEWEST_STUDIES_OF_A_TASK, _MOST_TASKS = 3, 64


def write_misfit_priors(studies: Studies, center: bool, output: Output) -> None:
    """Write the priors of each study and of the shared part, once the estimates are written."""
    genes, tails = sampled_genes(studies), output.arrays["diagnostics/tail_weights"][:]
    designs, total = [], sum(studies.sizes)
    for member, size, own in zip(studies.members, studies.sizes, tails, strict=True):
        spent = center + member.covariate_count
        has_gaps = f"statistics/{member.name}/gap_bits" in output.arrays
        designs.append(StudyDesign(member.name, size, spent, size / total, has_gaps, own))
    step = max(_FEWEST_STUDIES_OF_A_TASK, len(designs) // _MOST_TASKS)
    groups = [designs[start : start + step] for start in range(0, len(designs), step)]
    jobs = []
    for kernel, group in [(_of_all, panel_of(designs)), *((_of_each, each) for each in groups)]:
        arrays = {path: output.arrays[path] for design in group for path in design.paths}
        held = {path: a if isinstance(a, StoredArray) else a[genes] for path, a in arrays.items()}
        jobs.append((Bulky(partial(kernel, group, held)),))
    fitted = partial(output.executor.map, "Misfit", _with_genes, jobs, genes)
    shared, *own = output.checkpoints.remember("misfit", fitted)
    output.put("diagnostics/misfit_priors", np.concatenate(own))
    output.put("diagnostics/shared_misfit_prior", shared)


def _with_genes(genes: Array, kernel: "partial[Array]") -> Array:
    return kernel(genes)


def _of_each(designs: Sequence[StudyDesign], arrays: Mapping[str, Target], genes: Array) -> Array:
    block, priors = _read(arrays, genes), []
    for design in designs:
        pairs = _pairs(design, block)
        steps = pairs.in_factors, pairs.in_residuals, design.in_variances(design.genes(block))
        priors.append([fitted_prior(step) for step in steps])
    return np.array(priors)


def _of_all(designs: Sequence[StudyDesign], arrays: Mapping[str, Target], genes: Array) -> Array:
    block = _read(arrays, genes)
    # The mean over studies is far noisier than the shared part, so a small prior would swamp that.
    return fitted_prior(in_common([_pairs(design, block) for design in designs]), doubtful=True)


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
