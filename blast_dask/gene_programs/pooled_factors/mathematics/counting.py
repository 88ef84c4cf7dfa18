"""Each gene's noise, and how many programs stand above it."""

import math
from dataclasses import dataclass

import numpy as np

from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.linalg.sums import sum_of
from blast_dask.statistics.jic import jic_curve, jic_sums
from blast_dask.statistics.whitening import whitening_from

# Noise alone reaches √N + √p. Real noise has heavier tails, hence the margin.
_MARGIN = 1.1
# With fewer free samples some genes are fitted almost exactly, and would pass for a program.
_FEWEST_FOR_RESIDUALS = 30
_GENES_AT_A_TIME = 2**14


@dataclass(frozen=True)
class StackShape:
    """The stacked studies: their samples, those left free by centring, and the genes that vary."""

    samples: int
    free_samples: int
    genes: int

    @property
    def most_programs(self) -> int:
        return min(self.free_samples, self.genes) // 2

    def count_above_noise(self, squares: Array) -> int:
        """How many of these squared singular values of whitened data are programs."""
        edge = _MARGIN * (math.sqrt(self.free_samples) + math.sqrt(self.genes))
        return int(np.count_nonzero(squares > edge**2))

    def count_near_jic(self, squares: Array, total: float) -> int:
        """Roughly JIC's rank, from squared singular values and the sum of all of them."""
        longer, shorter = max(self.free_samples, self.genes), min(self.free_samples, self.genes)
        noise = (total - np.cumsum(squares)) / (self.free_samples * self.genes)
        return int(np.count_nonzero(squares > noise * longer * math.log(shorter)))


def noise_deviations(sum_squares: Array, projections: Array, shape: StackShape) -> Array:
    """√ψ, from what the SVD leaves of each gene at JIC's rank; 1 for a gene that never varies.

    `projections` holds the genes, in rows, on the leading left singular vectors.
    """
    blocks = (slice(i, i + _GENES_AT_A_TIME) for i in range(0, len(sum_squares), _GENES_AT_A_TIME))
    rank = 0
    if projections.shape[1] and shape.free_samples >= _FEWEST_FOR_RESIDUALS:
        sums = sum_of(jic_sums(sum_squares[genes], projections[genes].T) for genes in blocks)
        rank = 1 + int(np.argmin(jic_curve(sums, shape.free_samples)))
    residual = sum_squares - squared_norms(projections[:, :rank].astype(float))
    # Counting the degrees of freedom keeps noise under the edge even in small studies.
    dof = (shape.free_samples - rank) * (1 - rank / shape.genes)
    return whitening_from(np.stack([sum_squares / shape.free_samples, residual / dof]))
