"""A sweep of the raw values that regresses every gene on given scores, where it was observed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import call
from typing import TypeVar

import numpy as np

from blast_dask.engine.sweeps.cleaning import placed
from blast_dask.engine.sweeps.slabs import Slabs
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sums import add
from blast_dask.statistics.observed import (
    ObservedGenes,
    ObservedSums,
    Regressors,
    genes_at_a_time,
    observed_sums,
)
from blast_dask.studies.gathering import Studies

T = TypeVar("T")
GeneKernel = Callable[[slice, Sequence[Regressors], list[ObservedGenes]], T]
# Packed gaps, by the study and the first sample of their slab.
_GapPieces = dict[tuple[int, int], Array]


def map_genes(
    sweeper: Sweeper,
    label: str,
    scores: Sequence[Array],
    kernel: GeneKernel[T],
    *,
    center: bool = True,
    scale: bool = False,
) -> list[T]:
    """``kernel(span, regressors, studies)`` for each block of all genes, in their order.

    `scores` has a samples-by-columns matrix for each study, and `span` counts among the genes of
    ``sweeper.studies.whole``. ``studies[s].equations(regressors[s])`` gives the normal equations.
    The data are read once, and the kernel runs in tasks.
    """
    regressing = Regressing.of(sweeper.studies.whole, scores, center, scale)
    regressors, genes = regressing.regressors, len(sweeper.studies.whole.genes)
    step = genes_at_a_time(regressors, regressing.scattered)
    task = partial(_in_blocks, kernel, regressors, step)
    with sweeper.open_whole() as whole:
        if whole.is_wide:
            parts = whole.each(label, partial(_over_slabs, regressing, task))
            return [each for part in parts for each in part]
        studies = regressing.of_tall(whole, label)
    spans = [slice(start, min(start + step, genes)) for start in range(0, genes, step)]
    jobs = [(span, [study.within(span) for study in studies]) for span in spans]
    parts = sweeper.executor.map(label, call, jobs, task)
    return [each for part in parts for each in part]


@dataclass(frozen=True)
class Regressing:
    """How a task turns raw blocks into what each study shows of their genes."""

    regressors: Sequence[Regressors]
    measured: Sequence[Array | None]
    scattered: Sequence[bool]
    dtype: str
    scale: bool

    @classmethod
    def of(
        cls, studies: Studies, scores: Sequence[Array], center: bool, scale: bool
    ) -> "Regressing":
        members = studies.members
        regressors = [
            Regressors.of(each, own.coded, center, own.absorbed)
            if own
            else Regressors.of(each, None, center)
            for each, own in zip(scores, (m.covariates for m in members), strict=True)
        ]
        measured, scattered = [m.measured for m in members], [m.scattered for m in members]
        return cls(regressors, measured, scattered, studies.dtype, scale)

    def of_wide(self, slabs: Slabs) -> Iterator[tuple[slice, list[ObservedGenes]]]:
        slabs.dtype = self.dtype
        for span, blocks in slabs:
            yield span, self.of_blocks(span, blocks)

    def of_blocks(self, span: slice, blocks: Sequence[Array]) -> list[ObservedGenes]:
        """Sum over all samples of these genes."""
        return [
            ObservedGenes.of(each, *self._sums(s, blocks[s], slice(0, None), span), self.scale)
            for s, each in enumerate(self.regressors)
        ]

    def of_tall(self, whole: Sweeper, label: str) -> list[ObservedGenes]:
        """All genes at once, from a sweep over blocks of samples."""
        sums, pieces = whole.total(label, self._tall_sums)
        missing: dict[int, Array] = {}
        while pieces:
            (study, first), bits = pieces.popitem()
            if study not in missing:
                width = -(-whole.studies.sizes[study] // 8)
                missing[study] = np.zeros((len(bits), width), np.uint8)
            missing[study][:, first // 8 : first // 8 + bits.shape[1]] |= bits
        genes = [np.flatnonzero(member.marks()) for member in whole.studies.members]
        return [
            ObservedGenes.of(regressors, genes[s], sums[s], missing.get(s), self.scale)
            for s, regressors in enumerate(self.regressors)
        ]

    def _tall_sums(self, slabs: Slabs) -> tuple[dict[int, ObservedSums], _GapPieces]:
        slabs.dtype, total, pieces = self.dtype, None, {}
        for span, blocks in slabs:
            _, sums, bits = self._sums(slabs.slicing, blocks[0], span, slice(0, None))
            total = add(total, sums)
            if bits is not None:
                pieces[slabs.slicing, span.start] = _shifted(bits, span)
        assert total is not None
        return {slabs.slicing: total}, pieces

    def _sums(
        self, study: int, block: Array, rows: slice, span: slice
    ) -> tuple[Array, ObservedSums, Array | None]:
        measured, regressors = self.measured[study], self.regressors[study]
        genes = np.arange(block.shape[1])
        if measured is not None and not measured[span].all():
            genes = np.flatnonzero(measured[span])
            block = np.take(block, genes, axis=1)
        with placed(study, rows.start, span.start + genes):
            columns, levels = (
                regressors.columns[rows],
                regressors.levels and regressors.levels[rows],
            )
            gaps = self.scattered[study]
            return genes, *observed_sums(block, columns, regressors.fixed, gaps, levels)


def _shifted(bits: Array, rows: slice) -> Array:
    """The packed gaps of these rows, at the places that they take in the bytes of all rows."""
    if not (offset := rows.start % 8):
        return bits
    padded = np.pad(bits, ((0, 0), (1, 1)))
    shifted = (padded[:, 1:] >> offset) | (padded[:, :-1] << (8 - offset))
    return shifted[:, : -(-(offset + rows.stop - rows.start) // 8)]


def _in_blocks(
    kernel: GeneKernel[T],
    regressors: Sequence[Regressors],
    step: int,
    span: slice,
    studies: list[ObservedGenes],
) -> list[T]:
    results = []
    for start in range(span.start, span.stop, step):
        genes = slice(start, min(start + step, span.stop))
        within = slice(start - span.start, genes.stop - span.start)
        results.append(kernel(genes, regressors, [study.within(within) for study in studies]))
    return results


def _over_slabs(regressing: Regressing, task: Callable[..., list[T]], slabs: Slabs) -> list[T]:
    return [each for span, studies in regressing.of_wide(slabs) for each in task(span, studies)]
