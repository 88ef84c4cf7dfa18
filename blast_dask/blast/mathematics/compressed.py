"""Studies known only through inner products of their rows, which is all that the factors need.

Each study Y is replaced by Q'Y for an orthonormal Q. Vectors over the rows of these
compressed studies are called coordinates; Q turns them into vectors over samples.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from blast_dask.linalg.dense import Array, consecutive, leading_eigenpairs, numerical_rank


class CompressedStudies(ABC):
    """The stacked rows Z of all studies, through ZZ'."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.rows = consecutive(sizes)
        self.size = sum(sizes)
        self._spectra: dict[int, tuple[int, Array, Array]] = {}

    @abstractmethod
    def own(self, study: int) -> Array:
        """One study's diagonal block of ZZ'."""

    @abstractmethod
    def times(self, coordinates: Array) -> Array:
        """ZZ' times a matrix."""

    @abstractmethod
    def between(self, blocks: Sequence[Array]) -> Array:
        """T'ZZ'T for the block-diagonal T with one block for each study."""

    def spectrum(self, study: int, count: int) -> tuple[Array, Array]:
        """A study's leading squared singular values and left vectors; fewer if its rank is less."""
        if not self.has_spectrum(study, count):
            self.keep_spectrum(study, count, *leading_eigenpairs(self.own(study), count))
        _, values, vectors = self._spectra[study]
        return values[:count], vectors[:, :count]

    def has_spectrum(self, study: int, count: int) -> bool:
        return study in self._spectra and self._spectra[study][0] >= count

    def keep_spectrum(self, study: int, count: int, values: Array, vectors: Array) -> None:
        """Take the `leading_eigenpairs` of a study's own block."""
        rank = numerical_rank(values)
        self._spectra[study] = count, values[:rank], vectors[:, :rank]


class GramStudies(CompressedStudies):
    """For wide data, where ZZ' is small and Z is not. Products have the precision of ZZ'."""

    def __init__(self, gram: Array, sizes: Sequence[int]) -> None:
        super().__init__(sizes)
        self._gram = gram

    def own(self, study: int) -> Array:
        return self._gram[self.rows[study], self.rows[study]].astype(float, copy=False)

    def times(self, coordinates: Array) -> Array:
        return (self._gram @ coordinates.astype(self._gram.dtype)).astype(float)

    def between(self, blocks: Sequence[Array]) -> Array:
        pairs = list(zip(blocks, self.rows, strict=True))
        left = np.vstack([block.T.astype(self._gram.dtype) @ self._gram[at] for block, at in pairs])
        return np.hstack([left[:, rows] @ block for block, rows in pairs])


class RowStudies(CompressedStudies):
    """For tall data, where Z itself is small."""

    def __init__(self, studies: Sequence[Array]) -> None:
        super().__init__([len(study) for study in studies])
        self.studies = studies
        self._own: dict[int, Array] = {}

    def own(self, study: int) -> Array:
        if study not in self._own:
            self._own[study] = self.studies[study] @ self.studies[study].T
        return self._own[study]

    def over_genes(self, coordinates: Array) -> Array:
        """Z' times a matrix."""
        parts = (z.T @ coordinates[rows] for z, rows in zip(self.studies, self.rows, strict=True))
        return np.asarray(sum(parts))

    def times(self, coordinates: Array) -> Array:
        right = self.over_genes(coordinates)
        return np.vstack([study @ right for study in self.studies])

    def between(self, blocks: Sequence[Array]) -> Array:
        stacked = np.vstack([b.T @ z for b, z in zip(blocks, self.studies, strict=True)])
        return stacked @ stacked.T
