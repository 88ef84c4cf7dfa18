"""Each gene's statistics in studies with gaps or covariates, from a sweep of the raw values."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import repeat

import numpy as np

from blast_dask.blast.posterior.gene_blocks import Block, write_by_gene
from blast_dask.blast.posterior.sketches import (
    Excerpt,
    KnownGenes,
    Sketching,
    sketchings,
    write_tails,
    write_tall_sketches,
)
from blast_dask.blast.settings import FitSettings
from blast_dask.blast.solvers.state import Scores
from blast_dask.engine.runs.output import Output
from blast_dask.engine.sweeps.regressions import Regressing
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.engine.sweeps.task_shares import task_count
from blast_dask.linalg.dense import Array
from blast_dask.statistics.observed import ObservedGenes, among_all
from blast_dask.studies.gathering import Studies


def beside_covariates(scores: Scores, studies: Studies) -> Scores:
    """The scores that the studies would have with one sample fewer for each covariate.

    Their mean square is then 1 over the degrees of freedom that are left, so that covariances
    are not too small. What an iterative solver left of the covariates is taken out as well.
    """
    if not studies.has_covariates:
        return scores
    sizes, shared, specific = studies.shapes.sizes, list[Array](), list[Array]()
    for study, member in enumerate(studies.members):
        assert member.covariates is not None
        shared.append(member.covariates.residuals(scores.shared[study]))
        specific.append(member.covariates.residuals(scores.specific[study]))
    lengths = np.linalg.norm(np.vstack(shared), axis=0) / math.sqrt(sum(sizes))
    pairs = zip(specific, sizes, strict=True)
    return Scores(
        [each / lengths for each in shared],
        [each * math.sqrt(size) / np.linalg.norm(each, axis=0) for each, size in pairs],
    )


def write_observed_statistics(
    sweeper: Sweeper, scores: Scores, settings: FitSettings, output: Output
) -> tuple[Regressing, Array]:
    """Write each study's statistics, centre, scale and effects, and count its genes and values."""
    studies, genes = sweeper.studies.whole, len(sweeper.studies.whole.genes)
    both = [np.hstack(pair) for pair in zip(scores.shared, scores.specific, strict=True)]
    regressing = Regressing.of(studies, both, settings.center, bool(settings.scale))
    rank = scores.shared[0].shape[1]
    variables = partial(_variables, studies.names, regressing, rank, studies.has_covariates)
    with sweeper.open_whole() as whole:
        sketches = sketchings(whole, both)
        if not whole.is_wide:
            found = regressing.of_tall(whole, "Statistics")
            for path, values in variables(genes, found):
                output.put(path, values)
            known = map(KnownGenes.of, found, regressing.regressors, repeat(genes))
            write_tall_sketches(whole, sketches, known, output)
            return regressing, _counted(found)
        (slicing,) = whole.slicings
        per_task = 1 if slicing.is_lazy else math.ceil(len(slicing.spans) / task_count([slicing]))
        nothing = [np.zeros((size, 0)) for size in studies.sizes]
        empty = dict(variables(0, regressing.of_blocks(slice(0, 0), nothing)))
        for sketching in sketches:
            empty |= sketching.of_no_genes()
        kernel = partial(_of_slabs, regressing, variables, sketches)
        with whole.naming_bad_values():
            counts, excerpts = write_by_gene(output, "Statistics", kernel, slicing, empty, per_task)
        write_tails(excerpts, output)
        return regressing, counts


def _variables(
    names: Sequence[str],
    regressing: Regressing,
    rank: int,
    has_covariates: bool,
    genes: int,
    studies: Sequence[ObservedGenes],
) -> Iterator[tuple[str, Array]]:
    """The stored variables of a block, by path. What a study lacks is NaN."""
    for index, (name, study) in enumerate(zip(names, studies, strict=True)):
        found = {
            "statistics/*/sum_squares": study.sum_squares,
            "statistics/*/shared_products": study.products[:, :rank],
            "statistics/*/specific_products": study.products[:, rank:],
            "statistics/*/value_count": study.counts.astype(np.int32),
            "estimates/*/center": study.center,
            "estimates/*/scale": study.scale,
            "estimates/*/measured": np.ones(len(study.genes), bool),
        }
        if has_covariates:
            found["estimates/*/covariate_effects"] = study.effects
            found["estimates/*/covariate_errors"] = study.errors
        if regressing.scattered[index]:
            width = math.ceil(len(regressing.regressors[index].columns) / 8)
            none = np.zeros((len(study.genes), width), np.uint8)
            found["statistics/*/gap_bits"] = none if study.missing is None else study.missing
        for pattern, values in found.items():
            yield pattern.replace("*", name), among_all(values, study.genes, genes)


def _counted(studies: Sequence[ObservedGenes]) -> Array:
    return np.array([(len(study.genes), study.counts.sum()) for study in studies], np.int64)


def _of_slabs(
    regressing: Regressing,
    variables: "partial[Iterator[tuple[str, Array]]]",
    sketches: Sequence[Sketching],
    slabs: Slabs,
) -> Iterator[tuple[Block, tuple[Array, list[Excerpt]]]]:
    slabs.dtype = regressing.dtype
    for span, blocks in slabs:
        studies = regressing.of_blocks(span, [block.copy() for block in blocks])
        block, excerpts = dict(variables(span.stop - span.start, studies)), []
        for study, sketching in enumerate(sketches):
            regressors, values = regressing.regressors[study], blocks[study]
            known = KnownGenes.of(studies[study], regressors, values.shape[1])
            own, excerpt = sketching.of_genes(known, values, span.start)
            block |= own
            excerpts.append(excerpt)
        yield block, (_counted(studies), excerpts)
