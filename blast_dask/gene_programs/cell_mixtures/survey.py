"""The first two reads: every cell's depth and the variable genes, then a sample on those genes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from pandas.util import hash_array
from scipy.sparse import csr_array, vstack

from blast_dask.gene_programs.cell_mixtures.mathematics.batch_factors import sums_by_batch
from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import (
    GeneSums,
    variable_genes,
)
from blast_dask.gene_programs.cell_mixtures.reading import Cells
from blast_dask.linalg.dense import Array
from blast_dask.linalg.sparse import row_sums, scaled_columns
from blast_dask.sizes import SIZES
from blast_dask.studies.gathering import Studies

_VARIABLE_GENES = 3000


@dataclass(frozen=True)
class Survey:
    """The first read gives each cell's depth, and the variable genes.

    Attributes
    ----------
    fingerprints
        A hash of each cell's counts, which no order of the genes or name of a study changes.
    columns, shares
        Where those genes are, and the share of all counts that each has.
    values
        How many of their counts are not zero.
    """

    depths: Array
    fingerprints: Array
    columns: Array
    shares: Array
    values: float

    @property
    def cells(self) -> int:
        """So many cells have any count."""
        return int(np.count_nonzero(self.depths))

    def most_programs(self, cells: int) -> int:
        """Return the most programs that so many of these cells can show."""
        return min(cells, len(self.columns)) // 2

    def lots(self, random: np.random.Generator) -> Array:
        """Draw a number from 0 to 1 for each cell, which goes with its counts and not its place."""
        salted = self.fingerprints ^ random.integers(2**63, dtype=np.uint64)
        return np.asarray(hash_array(salted) / 2.0**64, np.float32)


@dataclass(frozen=True)
class Sample:
    """This holds some cells on the variable genes, and all cells' sums as batches by genes."""

    rows: Array
    pieces: list[csr_array]
    depths: Array
    batches: Array
    batch_sums: Array

    def counts(self, batch_factors: Array | None = None) -> csr_array:
        """Join the pieces, which a task should do, and divide them by any batch factors."""
        counts = vstack(self.pieces, "csr")
        if batch_factors is None or len(batch_factors) == 1:
            return counts
        return scaled_columns(counts, np.arange(counts.shape[1]), 1 / batch_factors, self.batches)


def most_genes(studies: Studies) -> int:
    """The programs are found from at most so many genes."""
    wanted = (studies.prepared_with or {}).get("top_genes") or _VARIABLE_GENES
    return min(int(wanted), len(studies.genes))


def survey_genes(cells: Cells) -> Survey:
    """Only the genes that all studies have count towards depth, or can be chosen."""
    common, most = cells.sweeper.studies.common, most_genes(cells.sweeper.studies)
    sums, parts = cells.total_and_rows("Genes", partial(_sums_and_depths, np.flatnonzero(common)))
    depths, fingerprints = map(np.concatenate, zip(*parts, strict=True))
    chosen = variable_genes(sums, int(np.count_nonzero(depths)), most)
    shares, values = sums.counts[chosen] / max(depths.sum(), 1), sums.detected[chosen].sum()
    return Survey(depths, fingerprints, np.flatnonzero(common)[chosen], shares, float(values))


def draw_sample(
    cells: Cells, survey: Survey, batches: Array, random: np.random.Generator
) -> Sample:
    """Draw an even sample, which is bounded in cells and in values."""
    share = min(SIZES.sampled_cells / survey.cells, SIZES.sampled_values / survey.values)
    lots, has_counts = survey.lots(random), survey.depths > 0
    chosen = has_counts & (lots <= np.quantile(lots[has_counts], min(share, 1)))
    kernel = partial(_sampled, survey.columns, bool(batches.any()))
    sums, parts = cells.total_and_rows("Sample", kernel, chosen, batches)
    batch_sums = np.zeros((batches.max() + 1, len(survey.columns)))
    for batch, own in sums.items():
        batch_sums[batch] = own
    return Sample(np.flatnonzero(chosen), parts, survey.depths[chosen], batches[chosen], batch_sums)


def _sums_and_depths(common: Array, counts: csr_array) -> tuple[GeneSums, tuple[Array, Array]]:
    if len(common) < counts.shape[1]:
        counts = scaled_columns(counts, common, np.ones(len(common)))
    depths = row_sums(counts)
    fingerprints = np.zeros(len(depths), np.uint64)
    for each in (depths, row_sums(counts, squared=True), np.diff(counts.indptr)):
        fingerprints = hash_array(fingerprints ^ hash_array(each.astype(np.float32)))
    return GeneSums.of(counts, depths), (depths, fingerprints)


def _sampled(
    columns: Array, has_batches: bool, counts: csr_array, chosen: Array, batches: Array
) -> tuple[dict[int, Array], csr_array]:
    sums, ones = {}, np.ones(len(columns))
    if has_batches:
        present, own = np.unique(batches, return_inverse=True)
        by_batch = sums_by_batch(scaled_columns(counts, columns, ones), own, len(present))
        sums = dict(zip(present.tolist(), by_batch, strict=True))
    # The copy frees the room that was set aside for all genes.
    return sums, scaled_columns(counts[chosen], columns, ones).copy()
