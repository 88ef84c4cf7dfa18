"""Scaling cells and genes until the noise is 1 everywhere, and the axes that stand above it.

With counts X, a weight a for each cell and a noise level s for each gene, Z = a X / s. Nothing is
centred or logged, so Z is sparse and not negative.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import reciprocal
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.linalg.krylov import Eigenpairs, Krylov, Search, converge
from blast_dask.linalg.sparse import (
    column_moments,
    row_sums,
    scaled_columns,
    times,
    transposed_times,
)

_EDGE_MARGIN = 1.05
# Within that margin, a singular value counts if the next one is lower by this share, and by so
# many times the spread of the largest that noise gives.
_CLEAR_GAP, _CLEAR_SPREADS = 0.03, 6
# However well the axes fit a gene, its noise is taken to be at least this share of its spread.
_LEAST_GENE_NOISE = 0.15
_PRIOR_GENES = 300
_SAMPLE_PASSES, _NARROWEST_BLOCK = 3, 32


@dataclass(frozen=True)
class Shape:
    """Z has so many cells and genes, and at most `most` of its axes may count as programs."""

    cells: int
    genes: int
    most: int

    @property
    def width(self) -> int:
        """A block has a few more vectors than are needed, and fills whole vector registers."""
        return min(max((self.most + 13) // 8 * 8, _NARROWEST_BLOCK), self.genes, self.cells)

    @property
    def edge(self) -> float:
        """The edge lies a little above the largest eigenvalue of Z'Z that noise gives."""
        return float(_EDGE_MARGIN * (np.sqrt(self.cells) + np.sqrt(self.genes))) ** 2

    def score_noise(self, values: Array) -> Array:
        """Return the variance that noise gives the scores on axes with these eigenvalues.

        It is 1 on a strong axis. A weak one leans towards the noise of the cells that it was found
        in, by as much as the theory of spiked covariance matrices says.
        """
        seen, ratio = values / self.cells, self.genes / self.cells
        excess = np.maximum(seen - 1 - ratio, 2 * np.sqrt(ratio))
        spike = (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0))) / 2
        return np.asarray(np.maximum(seen * (1 - (1 - ratio / spike**2) / (1 + 1 / spike)), 1))

    def above_noise(self, found: Eigenpairs) -> Eigenpairs:
        """Keep the axes above the noise, and always the first, which is the mean profile."""
        most, count = (
            min(self.most, self.cells // 2, self.genes // 2),
            sum(found.values > self.edge),
        )
        # A faint axis may join other programs, but is too little to say that there are any.
        if count > 1:
            count = max(count, self._apart_from_noise(found.values))
        return found.first(max(1, min(most, int(count))))

    def _apart_from_noise(self, values: Array) -> int:
        """Count those beyond the reach of noise and above a gap, since noise leaves no gaps."""
        sides, singular = np.sqrt([self.cells, self.genes]), np.sqrt(values)
        # The scale of Tracy and Widom's law.
        spread = np.cbrt(np.sum(1 / sides)) / 2
        gap = max(_CLEAR_GAP * sides.sum(), _CLEAR_SPREADS * spread)
        is_apart = (singular[:-1] > sides.sum()) & (-np.diff(singular) > gap)
        return int(np.flatnonzero(is_apart).max(initial=-1)) + 1


@dataclass(frozen=True)
class Whitening:
    """A sample of the cells tells this about all of them.

    Attributes
    ----------
    noise, least_noise
        Each gene's noise level, and a floor for later estimates of it.
    axes, count
        Orthonormal columns over genes, of which the first `count` stand above the noise.
    usual_residual
        What those leave of a cell's squared length, for each count that it has.
    """

    noise: Array
    least_noise: Array
    axes: Array
    count: int
    usual_residual: float

    def cell_weights(self, scaled: csr_array, scores: Array, depths: Array) -> Array:
        """Return the squares of a, given X / s and its product with the axes."""
        lengths = row_sums(scaled, squared=True)
        residuals = lengths - squared_norms(scores[:, : self.count].astype(float))
        residuals = _steadied(residuals, self.usual_residual * depths, len(self.noise))
        return np.asarray((len(self.noise) - self.count) * reciprocal(residuals) * (lengths > 0))


def whiten_sample(counts: csr_array, depths: Array, expected: Array, most: int) -> Whitening:
    """`expected` is each gene's share of all cells' counts, since a sample may miss a gene."""
    shape, genes = Shape(len(depths), len(expected), most), np.arange(len(expected))
    weights, total = depths.mean() / depths, depths.sum()
    _, sums, squares = column_moments(counts, weights)
    variance = (squares - sums**2 * depths.mean() / total) / shape.cells
    # A half of the cells may have no count at all of a gene.
    noise = np.sqrt(np.maximum(variance, 0.25 * np.maximum(expected, 1 / total) * depths.mean()))
    least_noise = _LEAST_GENE_NOISE * noise
    block = np.random.default_rng(0).standard_normal((len(genes), shape.width))

    def spectrum(scaled: csr_array, start: Array) -> Eigenpairs:
        return leading_pairs(lambda b: gram_times(scaled, weights, b), start, _SAMPLE_PASSES)

    scaled = scaled_columns(counts, genes, 1 / noise)
    found = spectrum(scaled, block)
    signal = shape.above_noise(found)
    lengths, scores = row_sums(scaled, squared=True), times(scaled, signal.vectors)
    residuals = np.maximum(lengths - squared_norms(scores.astype(float)), 1e-3 * lengths)
    before, noise = noise, renewed_noise(noise, least_noise, squares / noise**2, signal, shape)
    weights = weights / _steadied(weights * residuals / np.mean(weights * residuals), 1, len(genes))
    scaled = scaled_columns(counts, genes, 1 / noise)
    found = spectrum(scaled, _filled(found.vectors * (before / noise)[:, None], block))
    count, lengths = len(shape.above_noise(found).values), row_sums(scaled, squared=True)
    residuals = lengths - squared_norms(times(scaled, found.vectors[:, :count]).astype(float))
    usual = np.mean(np.maximum(residuals, 1e-3 * lengths) / depths)
    axes = np.linalg.qr(_filled(found.vectors, block))[0]
    return Whitening(noise, least_noise, axes, count, float(usual))


def gram_times(scaled: csr_array, weights: Array, block: Array) -> Array:
    """Multiply a block by Z'Z, given X / s and the squares of a."""
    scores = times(scaled, block) * weights[:, None].astype(np.float32)
    return transposed_times(scaled, scores).astype(float)


def leading_pairs(multiply: Callable[[Array], Array], start: Array, passes: int) -> Eigenpairs:
    """As many eigenpairs as `start` has columns, or fewer if the matrix has no more."""
    search = Search(Krylov.empty(len(start)), start.T)
    space = converge(search, lambda _, block: multiply(block.T).T, start.shape[1], passes).space
    with np.errstate(divide="ignore", invalid="ignore"):
        found = space.estimates(start.shape[1])
    return found.first(int(np.count_nonzero(found.values)))


def renewed_noise(
    noise: Array, least: Array, squares: Array, signal: Eigenpairs, shape: Shape
) -> Array:
    """Measure each gene's noise by what the signal leaves of its sum of `squares` in Z."""
    # An axis also holds noise. Left in, a gene with an axis to itself would seem to have none.
    left = np.maximum(squares - signal.vectors**2 @ (signal.values - shape.cells), 0)
    freedom = max(shape.cells - len(signal.values), 1)
    return np.asarray(np.maximum(noise * np.sqrt(left / freedom), least))


def rescaled(space: Krylov, factors: Array) -> Krylov:
    """Return what the same products tell of Z'Z once each gene is multiplied by its factor."""
    basis, triangle = np.linalg.qr((space.vectors / factors).T)
    products = np.linalg.inv(triangle).T @ (space.products * factors)
    return Krylov.empty(len(factors)).extended(basis.T, products)


def _steadied(residuals: Array, usual: Array | float, genes: int) -> Array:
    """A cell's own residual says little if the genes are few, so it is drawn towards the usual."""
    return np.asarray((genes * residuals.clip(0) + _PRIOR_GENES * usual) / (genes + _PRIOR_GENES))


def _filled(vectors: Array, others: Array) -> Array:
    return np.hstack([vectors, others[:, vectors.shape[1] :]])
