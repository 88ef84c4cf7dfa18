"""Each gene's statistics in studies with gaps or covariates, from a sweep of the raw values."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from blast_dask.model.linalg import Matrix
from blast_dask.model.observed import ObservedGenes, among_all
from blast_dask.model.settings import Settings
from blast_dask.model.sums import sum_of
from blast_dask.solvers.state import Scores
from blast_dask.studies.gathering import Studies
from blast_dask.sweeps.output import Output, Write
from blast_dask.sweeps.regressions import Regressing
from blast_dask.sweeps.slabs import Slabs
from blast_dask.sweeps.sweeper import Sweeper
from blast_dask.sweeps.task_shares import task_count


def beside_covariates(scores: Scores, studies: Studies) -> Scores:
    """The scores that the studies would have with one sample fewer for each covariate.

    Their mean square is then 1 over the degrees of freedom that are left, so that covariances
    are not too small. What an iterative solver left of the covariates is taken out as well.
    """
    if not studies.has_covariates:
        return scores
    sizes, shared, specific = studies.shapes.sizes, list[Matrix](), list[Matrix]()
    for study, member in enumerate(studies.members):
        assert member.covariates is not None
        basis = member.covariates.basis
        for found, each in ((shared, scores.shared[study]), (specific, scores.specific[study])):
            found.append(each - basis @ (basis.T @ each) / len(basis))
    lengths = np.linalg.norm(np.vstack(shared), axis=0) / math.sqrt(sum(sizes))
    pairs = zip(specific, sizes, strict=True)
    return Scores(
        [each / lengths for each in shared],
        [each * math.sqrt(size) / np.linalg.norm(each, axis=0) for each, size in pairs],
    )


def write_observed_statistics(
    sweeper: Sweeper, scores: Scores, settings: Settings, output: Output
) -> tuple[Regressing, Matrix]:
    """Write each study's statistics, centre, scale and effects, and count its genes and values."""
    studies, genes = sweeper.studies.whole, len(sweeper.studies.whole.genes)
    both = [np.hstack(pair) for pair in zip(scores.shared, scores.specific, strict=True)]
    regressing = Regressing.of(studies, both, settings.center, settings.scale)
    rank = scores.shared[0].shape[1]
    variables = partial(_variables, studies.names, regressing, rank, studies.has_covariates)
    with sweeper.open_whole() as whole:
        if not whole.is_wide:
            found = regressing.of_tall(whole, "Statistics")
            for path, values in variables(genes, found):
                output.put(path, values)
            return regressing, _counted(found)
        (cut,) = whole.cuts
        per_task = 1 if cut.is_lazy else math.ceil(len(cut.spans) / task_count([cut]))
        nothing = [np.zeros((size, 0)) for size in studies.sizes]
        empty = dict(variables(0, regressing.of_blocks(slice(0, 0), nothing)))
        for path, values in empty.items():
            output.create(path, (genes, *values.shape[1:]), values.dtype, per_task * cut.length)
        kernel = partial(_write_slabs, regressing, variables)
        with whole.naming_bad_values():
            return regressing, output.fill("Statistics", kernel, cut, list(empty), per_task)


def _variables(
    names: Sequence[str],
    regressing: Regressing,
    rank: int,
    has_covariates: bool,
    genes: int,
    studies: Sequence[ObservedGenes],
) -> Iterator[tuple[str, Matrix]]:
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


def _counted(studies: Sequence[ObservedGenes]) -> Matrix:
    return np.array([(len(study.genes), study.counts.sum()) for study in studies], np.int64)


def _write_slabs(
    regressing: Regressing,
    variables: "partial[Iterator[tuple[str, Matrix]]]",
    slabs: Slabs,
    write: Write,
) -> Matrix:
    counts, parts = [], []
    for span, studies in regressing.of_wide(slabs):
        counts.append(_counted(studies))
        parts.append(dict(variables(span.stop - span.start, studies)))
    span = slice(slabs.spans[0].start, slabs.spans[-1].stop)
    for path in list(parts[0]):
        write(path, span, np.concatenate([part.pop(path) for part in parts]))
    return sum_of(counts)
