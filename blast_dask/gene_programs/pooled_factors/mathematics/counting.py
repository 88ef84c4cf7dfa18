"""Each gene's noise, and how many programs stand above it."""

import math
from dataclasses import dataclass

import numpy as np

from blast_dask.linalg.dense import Array
from blast_dask.linalg.sums import sum_of
from blast_dask.statistics.jic import first_minimum, jic_curve, jic_sums
from blast_dask.statistics.whitening import whitening_from

# Noise alone reaches √N + √p. Real noise has heavier tails, hence the margin.
_MARGIN = 1.1
# With fewer free samples some genes are fitted almost exactly, and would pass for a program.
_FEWEST_FOR_RESIDUALS = 30
_HIGH_LEVERAGE = 0.25
_GENES_AT_A_TIME = 2**14


@dataclass(frozen=True)
class StackShape:
    """The stack has so many samples, so many left free by centring, and so many genes that vary."""

    samples: int
    free_samples: int
    genes: int

    @property
    def most_programs(self) -> int:
        return min(self.free_samples, self.genes) // 2

    def count_above_noise(self, squares: Array) -> int:
        """Count the programs among these squared singular values of whitened data."""
        edge = _MARGIN * (math.sqrt(self.free_samples) + math.sqrt(self.genes))
        return int(np.count_nonzero(squares > edge**2))

    def count_near_jic(self, squares: Array, total: float) -> int:
        """Return roughly JIC's rank, from squared singular values and the sum of all of them."""
        longer, shorter = max(self.free_samples, self.genes), min(self.free_samples, self.genes)
        noise = (total - np.cumsum(squares)) / (self.free_samples * self.genes)
        return int(np.count_nonzero(squares > noise * longer * math.log(shorter)))


def noise_deviations(sum_squares: Array, projections: Array, shape: StackShape) -> Array:
    """Return √ψ, from what the SVD leaves of each gene at JIC's rank; 1 if it never varies.

    `projections` holds the genes, in rows, on the leading left singular vectors.
    """
    blocks = (slice(i, i + _GENES_AT_A_TIME) for i in range(0, len(sum_squares), _GENES_AT_A_TIME))
    rank = 0
    if projections.shape[1] and shape.free_samples >= _FEWEST_FOR_RESIDUALS:
        sums = sum_of(jic_sums(sum_squares[genes], projections[genes].T) for genes in blocks)
        curve = jic_curve(sums, shape.free_samples)
        rank = 1 + int(np.argmin(curve))
        if rank == shape.most_programs:
            rank = 1 + first_minimum(curve)
    fitted = projections[:, :rank].astype(float) ** 2
    residual, whole = sum_squares - fitted.sum(axis=1), sum_squares / shape.free_samples
    # Counting the degrees of freedom keeps noise under the edge even in small studies.
    left = 1 - rank / shape.genes
    noise = residual / (shape.free_samples - rank) / left
    # In a small panel a gene of pure noise can have an axis to itself, and would seem to have none.
    # So it is judged by what the other genes predict of it.
    own = np.maximum(1 - fitted @ (1 / fitted.sum(axis=0)), 1e-6) / left
    predicted = np.maximum(noise, np.minimum(noise / own**2, whole))
    noise = np.where(own < 1 - _HIGH_LEVERAGE, predicted, noise)
    return whitening_from(np.stack([whole, noise]))
