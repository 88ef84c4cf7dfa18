"""The sketch of a study, whose inner products between genes are the sample correlations.

Its first columns are the gene's regression on the study's scores. For the others, the residuals'
rows are added, with random signs, into a bounded number. These are mixed by a rotation that is not
stored. It changes no inner product, and without it no column is a sample's.
"""

import hashlib
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.statistics.cleaning import subtract_product

# A stored sketch has this length in every gene, so that it fits in 16 bits.
SKETCH_LENGTH = 32767
_FEWEST_ROWS, _MOST_ROWS, _VALUES_OF_ALL_SKETCHES = 128, 1024, 2**25
# Mixing the rows in groups costs a fraction of mixing all with all.
_MIXED_ROWS = 32
_KEY_SAMPLES, _KEY_GENES = 64, 256
_SINGULAR = 1e-10


def most_rows(studies: int, genes: int) -> int:
    """Return the rows that a sketch may have. It is exact for a study with no more samples."""
    rows = np.clip(_VALUES_OF_ALL_SKETCHES // (max(studies, 4) * genes), _FEWEST_ROWS, _MOST_ROWS)
    return int(rows) // _MIXED_ROWS * _MIXED_ROWS


def sketch_variance(samples: int, rows: int) -> float:
    """Return the variance that a sketch adds to the correlation of independent residuals."""
    depth, deeper = divmod(samples, rows)
    return depth * (rows * (depth - 1) + 2 * deeper) / samples**2


def secret_of(block: Array) -> int:
    """Return a seed that only the holder of these raw values can work out.

    It comes from a corner that wide and tall blocks have in common, unless that is nearly constant.
    """
    corner = np.nan_to_num(block[:_KEY_SAMPLES, :_KEY_GENES])
    is_varied = np.count_nonzero(corner != corner[0]) >= _KEY_GENES
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(corner if is_varied else np.nan_to_num(block), np.float32)
    return int.from_bytes(hashlib.sha256(values.data).digest())


@dataclass(frozen=True)
class SketchSums:
    """These are sums over samples of genes with a mean square of 1, which add up over blocks."""

    folded: Array
    fourth_powers: Array


@dataclass(frozen=True)
class Sketcher:
    """This sketches one study.

    Attributes
    ----------
    signs
        Each sample's sign. Sample i goes to row i, modulo the rows.
    root
        Turns the scores into an orthonormal basis of them.
    basis
        That basis, with its rows added up like the data's.
    groups
        The rows are mixed in so many groups.
    """

    signs: Array
    root: Array
    basis: Array
    groups: int

    @classmethod
    def of(cls, scores: Array, rows: int) -> "Sketcher":
        rows = min(rows, len(scores))
        groups = math.ceil(rows / _MIXED_ROWS)
        size = math.ceil(rows / groups)
        signs = generator(0, Purpose.PAIRS, 0, 0).choice(np.array([-1, 1], np.int8), len(scores))
        values, vectors = np.linalg.eigh(scores.T @ scores)
        # A small study may have fewer samples than there are shared factors.
        usable = values > _SINGULAR * values[-1:]
        root = vectors[:, usable] / np.sqrt(values[usable]) @ vectors[:, usable].T
        basis = _folding(signs, 0, groups * size) @ scores @ root
        return cls(signs, root, basis.astype("f4"), groups)

    @property
    def samples(self) -> int:
        return len(self.signs)

    @property
    def rows(self) -> int:
        return len(self.basis)

    def rotations(self, secret: int) -> Array:
        size = self.rows // self.groups
        normal = np.random.default_rng(secret).standard_normal((self.groups, size, size))
        return np.linalg.qr(normal).Q.astype("f4")

    def sums(self, values: Array, first: int = 0) -> SketchSums:
        """Sum a block of consecutive samples, in float32. The block is overwritten."""
        signs = self.signs[first : first + len(values)]
        folded = _folding(signs, first, self.rows) @ values
        np.square(values, out=values)
        return SketchSums(folded, np.einsum("ij,ij->j", values, values).astype(float))

    def finished(self, folded: Array, products: Array, squares: Array, rotations: Array) -> Array:
        """Return the sketch, given the same genes' products with the scores and with themselves."""
        own, shape = products @ self.root, rotations.shape[:2]
        subtract_product(folded, self.basis, own.T.astype("f4"))
        mixed = np.empty(folded.shape[::-1], "f4")
        # BLAS writes each group straight to its columns, which saves a transposed copy.
        columns = mixed.reshape(len(own), *shape).swapaxes(0, 1)
        np.matmul(folded.reshape(*shape, len(own)).mT, rotations, out=columns)
        own /= np.sqrt(np.maximum(squares, squared_norms(own)))[:, None]
        found, left = squared_norms(mixed), np.maximum(1 - squared_norms(own), 0)
        factors = SKETCH_LENGTH * np.sqrt(left / np.where(found > 0, found, np.inf))
        mixed *= factors.astype("f4")[:, None]
        sketch = np.empty((len(own), own.shape[1] + self.rows), np.int16)
        sketch[:, : own.shape[1]] = np.rint(SKETCH_LENGTH * own)
        sketch[:, own.shape[1] :] = np.rint(mixed, out=mixed)
        return sketch


def _folding(signs: Array, first: int, rows: int) -> sparse.csc_array:
    count = len(signs)
    places = (first + np.arange(count)) % rows
    return sparse.csc_array((signs.astype("f4"), places, np.arange(count + 1)), shape=(rows, count))


def tail_terms(kurtosis: Array, other_kurtosis: Array, correlation: Array) -> list[Array]:
    """Return the terms by which heavy tails raise the variance of a sample correlation."""
    excess = np.sqrt(np.maximum(kurtosis - 3, 0)) * np.sqrt(np.maximum(other_kurtosis - 3, 0))
    return [excess, excess * np.abs(correlation)]


def tail_weights(values: Array) -> Array:
    """Return the weights of `tail_terms`, from some samples of some genes, about their centres.

    Each pair's own fourth moments give its variance whatever the law of the data. That is too
    noisy to use as it is, and could not be stored for all pairs.
    """
    values = values[:, np.any(values != 0, axis=0)]
    if values.shape[1] < 2:
        return np.zeros(2)
    values /= np.sqrt(np.mean(values**2, axis=0))
    x, y, count = values[:, ::2].copy(), values[:, 1::2].copy(), len(values)
    xx, yy = x * x, y * y
    r, of_x, of_y = x.T @ y / count, np.mean(xx * xx, axis=0)[:, None], np.mean(yy * yy, axis=0)
    variance = xx.T @ yy / count * (1 + r * r / 2) + r * r / 4 * (of_x + of_y)
    variance -= r * ((xx * x).T @ y + x.T @ (yy * y)) / count
    # The variance is on Fisher's scale, where normal data give 1.
    variance /= np.maximum(1 - r * r, 1e-3) ** 2
    terms = np.stack([term.ravel() for term in tail_terms(of_x, of_y, r)], axis=1)
    weights = 1 / np.sqrt(1 + terms[:, 0] * (0.05 + np.abs(r).ravel()))
    return np.asarray(nnls(terms * weights[:, None], (variance.ravel() - 1) * weights)[0])
