"""The paper's variance inflation factors: the mean or maximum of b over all pairs of genes.

The shared part's b is the specific part's with nothing beside it, so one formula serves both.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.sizes import SIZES

_PAIRS_AT_A_TIME = 2**17
_RELATIVE_ERROR = 2.5e-4
_MOST_SAMPLED_PAIRS = 2**27


@dataclass(frozen=True)
class Part:
    """A part's loadings and residual variances, and the shared loadings if it is specific."""

    loadings: Array
    variance: Array
    beside: Array

    @cached_property
    def _own(self) -> Array:
        return squared_norms(self.loadings)

    @cached_property
    def _other(self) -> Array:
        return squared_norms(self.beside)

    @cached_property
    def _noise(self) -> Array:
        """Kept above zero: a gene with no residual at all would make b infinite."""
        floor = 1e-12 * (self._own + self._other) + np.finfo(float).tiny
        return np.maximum(self.variance, floor)

    def mean(self, random: np.random.Generator) -> float:
        """Exact for a few thousand genes, and above that to a standard error of 0.025%."""
        genes = len(self.variance)
        if genes <= SIZES.most_genes_for_all_pairs:
            step = _PAIRS_AT_A_TIME // genes
            indices = np.arange(genes)
            total = sum(
                np.triu(self._against(indices[start : start + step], indices[start:]), 1).sum()
                for start in range(0, genes, step)
            )
        else:
            total = self._sampled_mean(random) * genes * (genes - 1) / 2
        return float((total + self._diagonal().sum()) / (genes * (genes + 1) / 2))

    def maximum(self) -> float:
        """The maximum, or an upper bound on it if too many genes are nearly as strong as the best.

        With u = (own + 2 other) / noise for each gene, Cauchy-Schwarz bounds b² − 1 by the
        larger u of a pair. So genes are visited in falling order of u until none can win.
        """
        best = float(self._diagonal().max())
        bounds = np.sqrt(1 + (self._own + 2 * self._other) / self._noise)
        for visited, gene in enumerate(np.argsort(-bounds)):
            if bounds[gene] <= best or visited == SIZES.most_genes_for_all_pairs:
                return max(best, float(bounds[gene]))
            row = self._against(np.array([gene]), slice(None))[0]
            row[gene] = 1
            best = max(best, float(row.max()))
        return best

    def _diagonal(self) -> Array:
        return np.sqrt(1 + (self._own + 2 * self._other) / (2 * self._noise))

    def _pairs(self, j: Array, k: Array | slice, inner: Array, inner_beside: Array) -> Array:
        own, other, noise = self._own, self._other, self._noise
        above = (
            own[j] * (own[k] + other[k]) + own[k] * other[j] + inner * (inner + 2 * inner_beside)
        )
        below = noise[j] * own[k] + noise[k] * own[j]
        ratio = np.divide(above, below, out=np.zeros_like(above), where=below > 0)
        return np.sqrt(1 + np.maximum(ratio, 0))

    def _against(self, rows: Array, columns: Array | slice) -> Array:
        inner = self.loadings[rows] @ self.loadings[columns].T
        return self._pairs(
            rows[:, None], columns, inner, self.beside[rows] @ self.beside[columns].T
        )

    def _sampled_mean(self, random: np.random.Generator) -> float:
        genes, count, total, squares = len(self.variance), 0, 0.0, 0.0
        while count < _MOST_SAMPLED_PAIRS:
            j = random.integers(genes, size=_PAIRS_AT_A_TIME)
            k = (j + random.integers(1, genes, size=_PAIRS_AT_A_TIME)) % genes
            inner, inner_beside = (
                np.einsum("ik,ik->i", part[j], part[k]) for part in (self.loadings, self.beside)
            )
            values = self._pairs(j, k, inner, inner_beside)
            count, total, squares = count + len(j), total + values.sum(), squares + values @ values
            if squares - total**2 / count <= (_RELATIVE_ERROR * total) ** 2:
                break
        return total / count
