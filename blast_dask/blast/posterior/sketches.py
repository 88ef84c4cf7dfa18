"""Each study's sketch. Wide data give it with the statistics, and tall data in one more read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from blast_dask.blast.mathematics.sketch import (
    Sketcher,
    SketchSums,
    most_rows,
    secret_of,
    tail_weights,
)
from blast_dask.blast.posterior.gene_blocks import Block
from blast_dask.engine.runs.output import Output
from blast_dask.engine.sweeps.slabs import Share, Slabs, map_slabs
from blast_dask.engine.sweeps.sweeper import Sweeper
from blast_dask.engine.sweeps.task_shares import pack_shares, share_out, task_count
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sums import add
from blast_dask.statistics.cleaning import Trend
from blast_dask.statistics.observed import ObservedGenes, Regressors, among_all
from blast_dask.studies.gathering import Studies

# The sampled genes lie in a few stretches, so that few chunks hold them.
_STRETCHES, _LONGEST_STRETCH, _GENES_OF_A_STRETCH = 8, 1024, 32
_MOST_SAMPLED_ROWS = 2048
# Tall studies are swept in turns, so that this process holds only so many sums at once.
VALUES_OF_A_TURN = 2**23

# Some values of one study's sampled genes, in pieces whose names sort in their order.
Excerpt: TypeAlias = dict[str, Array]


def sampled_genes(studies: Studies) -> Array:
    """Return the positions of the common genes whose pairs stand for all pairs."""
    marks = [member.measured for member in studies.whole.members if member.measured is not None]
    common = np.flatnonzero(np.all(marks, axis=0)) if marks else np.arange(len(studies.whole.genes))
    parts = [part for part in np.array_split(common, _STRETCHES) if len(part)]
    stretches = [part[max(0, len(part) - _LONGEST_STRETCH) // 2 :] for part in parts]
    stretches = [each[:_LONGEST_STRETCH] for each in stretches]
    places = np.linspace(0, 1, _GENES_OF_A_STRETCH, endpoint=False)
    return np.unique([each[(places * len(each)).astype(int)] for each in stretches])


@dataclass(frozen=True)
class KnownGenes:
    """This is what the statistics say of a block's genes in one study. Absent ones are NaN.

    Unless a block comes centred and scaled, it loses its `center`, or a `trend` on `regressors`.
    """

    sum_squares: Array
    products: Array
    counts: Array | int
    scale: Array | float = 1.0
    trend: Trend | None = None
    regressors: Regressors | None = None
    has_gaps: bool = False
    center: Array | None = None

    @classmethod
    def of(cls, study: ObservedGenes, regressors: Regressors, genes: int) -> "KnownGenes":
        def whole(values: Array) -> Array:
            return among_all(values, study.genes, genes)

        slopes = np.nan_to_num(whole(study.slopes)).T
        offsets = None if study.offsets is None else np.nan_to_num(whole(study.offsets)).T
        return cls(
            *(whole(study.sum_squares), whole(study.products)),
            *(whole(study.counts), whole(study.scale)),
            Trend(slopes[0], slopes[1:], np.zeros(0, int), offsets),
            regressors,
            has_gaps=study.missing is not None or len(study.genes) < genes,
        )

    def standardized(self, block: Array, rows: slice) -> Array:
        """Return a block with a mean square of 1, and 0 at its gaps. The block is overwritten."""
        if self.center is not None:
            block -= self.center.astype(block.dtype)
        elif self.trend is not None and self.regressors is not None:
            basis, levels = self.regressors.columns, self.regressors.levels
            self.trend.remove(
                block, basis[rows, : self.regressors.fixed], self.has_gaps, levels and levels[rows]
            )
        block *= np.nan_to_num(self.inverse_spread / self.scale).astype(block.dtype)
        return block.astype(np.float32, copy=False)

    @property
    def inverse_spread(self) -> Array:
        return np.sqrt(self.counts / np.where(self.sum_squares > 0, self.sum_squares, np.inf))


@dataclass(frozen=True)
class Sketching:
    """This sketches one study, block by block. The `rotations` need a look at its values."""

    name: str
    sketcher: Sketcher
    sampled: Array
    rotations: Array | None = None

    def with_secret(self, secret: int) -> "Sketching":
        return replace(self, rotations=self.sketcher.rotations(secret))

    def sums(
        self, known: KnownGenes, block: Array, first_row: int, first_gene: int
    ) -> tuple[SketchSums, Excerpt]:
        values = known.standardized(block, slice(first_row, first_row + len(block)))
        columns, stride = self.sampled - first_gene, 1 + self.sketcher.samples // _MOST_SAMPLED_ROWS
        columns = columns[(columns >= 0) & (columns < values.shape[1])]
        piece = values[-first_row % stride :: stride, columns]
        excerpt = {f"{first_row + first_gene:015}": piece} if piece.size else {}
        return self.sketcher.sums(values, first_row), excerpt

    def variables(self, known: KnownGenes, sums: SketchSums) -> Block:
        products = np.nan_to_num(known.products * known.inverse_spread[:, None])
        counts = np.maximum(np.nan_to_num(known.counts), 1)
        assert self.rotations is not None
        sketch = self.sketcher.finished(sums.folded, products, counts, self.rotations)
        return {
            f"statistics/{self.name}/sketch": sketch,
            f"statistics/{self.name}/kurtosis": (sums.fourth_powers / counts).astype(np.float32),
        }

    def of_no_genes(self) -> Block:
        nothing = KnownGenes(np.zeros(0), np.zeros((0, len(self.sketcher.root))), 1)
        return self.of_genes(nothing, np.zeros((self.sketcher.samples, 0)), 0)[0]

    def of_genes(self, known: KnownGenes, block: Array, first_gene: int) -> tuple[Block, Excerpt]:
        """Return the variables of a block that holds all samples."""
        sums, excerpt = self.sums(known, block, 0, first_gene)
        return self.variables(known, sums), excerpt


def sketchings(sweeper: Sweeper, scores: Iterable[Array]) -> list[Sketching]:
    """Return one for each study, given all its scores. Of wide studies that reads one slab."""
    studies, sampled = sweeper.studies, sampled_genes(sweeper.studies)
    rows = most_rows(len(studies.names), len(studies.genes))
    pairs = zip(studies.names, scores, strict=True)
    found = [Sketching(name, Sketcher.of(own, rows), sampled) for name, own in pairs]
    if not sweeper.is_wide:
        return found
    # The keys are never stored, so a resumed run reads them again.
    first = [Share(0, [0])]
    (secrets,) = map_slabs(sweeper.executor, "Sketch keys", _secrets, sweeper.slicings, first)
    return list(map(Sketching.with_secret, found, secrets))


def _secrets(slabs: Slabs) -> list[int]:
    return [secret_of(block) for _, blocks in slabs for block in blocks]


def write_tails(excerpts: Sequence[Excerpt], output: Output) -> None:
    """Write the `tail_weights` of wide studies."""
    output.put("diagnostics/tail_weights", [_tails(excerpt, 1) for excerpt in excerpts])


def _tails(excerpt: Excerpt, axis: int) -> Array:
    return tail_weights(np.concatenate([excerpt[name] for name in sorted(excerpt)], axis))


def write_tall_sketches(
    sweeper: Sweeper, sketches: Sequence[Sketching], known: Iterable[KnownGenes], output: Output
) -> None:
    """Read tall studies once more, and write their sketches and `tail_weights`."""
    largest = max(each.sketcher.rows for each in sketches) * len(sweeper.studies.genes)
    step, tails = max(1, VALUES_OF_A_TURN // largest), []
    studies = zip(sketches, known, strict=True)
    for start in range(0, len(sketches), step):
        turn, slicings = list(islice(studies, step)), sweeper.slicings[start : start + step]
        shares = share_out(slicings, task_count(slicings))
        groups = pack_shares(slicings, shares)
        kernel = partial(_tall_sums, sweeper.studies.dtype, turn)
        (found,) = map_slabs(sweeper.executor, "Sketches", kernel, slicings, shares, add, groups)
        for study, (sketching, genes) in enumerate(turn):
            sums, excerpt, secret = found.pop(study)
            for path, values in sketching.with_secret(secret).variables(genes, sums).items():
                output.put(path, values)
            tails.append(_tails(excerpt, 0))
    output.put("diagnostics/tail_weights", tails)


def _tall_sums(
    dtype: str, studies: Sequence[tuple[Sketching, KnownGenes]], slabs: Slabs
) -> dict[int, Any]:
    slabs.dtype, (sketching, known), total = dtype, studies[slabs.slicing], None
    for span, (block,) in slabs:
        secret = None if span.start else secret_of(block)
        total = add(total, (*sketching.sums(known, block, span.start, 0), secret))
    return {slabs.slicing: total}
