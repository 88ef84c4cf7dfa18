"""Whether a program's leading genes move together in a small study as they do in its strongest.

With few samples a program blends with others, and a study that has only those seems to have it.
Scaling also blows up genes that are all but silent, as those of T cells are among B cells.
"""

from dataclasses import dataclass

import numpy as np

from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.linalg.standardize import Moments

_LEADING_GENES = 20
# The bar falls to 0 as samples grow, since two platforms truly differ by half in a program's
# correlation, and several times in its covariance.
_HIGHEST_BAR, _FEW_SAMPLES, AMPLE_SAMPLES = 0.6, 20, 64


def leading_weights(loadings: Array) -> Array:
    """Keep each program's strongest loadings, and set the others to 0."""
    sizes = np.abs(loadings)
    least = np.sort(sizes, axis=0)[-min(_LEADING_GENES, len(sizes))]
    return np.asarray(loadings * (sizes >= least))


@dataclass(frozen=True)
class Coherence:
    """Each program's leading genes have this mean correlation in a study.

    `loudness` is their variance before scaling, over that of the study's average gene.
    """

    correlation: Array
    loudness: Array

    @classmethod
    def of(
        cls, weights: Array, variance: Array, gene_variances: Array, scales: Array
    ) -> "Coherence":
        """`variance` is that of the weighted sum of the genes, which were divided by `scales`."""
        alone, spreads = gene_variances @ weights**2, np.sqrt(gene_variances)
        most = (spreads @ np.abs(weights)) ** 2 - alone
        unscaled = spreads * scales
        typical = unscaled @ np.abs(weights) / np.abs(weights).sum(axis=0).clip(1e-100)
        return cls((variance - alone) / most.clip(1e-100), typical**2 / np.mean(unscaled**2))

    @classmethod
    def measured(cls, weights: Array, sums: Array, moments: Moments) -> "Coherence":
        """`sums` is the study times the weights."""
        variance = squared_norms(sums.T.astype(float)) / len(sums)
        return cls.of(weights, variance, moments.sum_squares / len(sums), moments.scale)

    def reaches(self, strongest: "Coherence", samples: int) -> Array:
        """Mark the programs whose correlation and covariance come near the strongest study's."""
        smallness = np.log(AMPLE_SAMPLES / samples) / np.log(AMPLE_SAMPLES / _FEW_SAMPLES)
        bar = _HIGHEST_BAR * min(smallness, 1) * strongest.correlation
        covaries = self.correlation * self.loudness >= bar * strongest.loudness
        return np.asarray((samples >= AMPLE_SAMPLES) | (self.correlation >= bar) & covaries)


def in_strongest(studies: dict[int, Coherence], strongest: Array) -> Coherence:
    """Take each program's from the study with this number."""
    picked = [(studies[study], program) for program, study in enumerate(strongest.tolist())]
    return Coherence(
        np.array([each.correlation[program] for each, program in picked]),
        np.array([each.loudness[program] for each, program in picked]),
    )
