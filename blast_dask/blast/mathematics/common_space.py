"""The factors of many studies at any ranks, with the shared ones sought in one small space."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blast_dask.blast.mathematics.projection_averaging import Factors
from blast_dask.linalg.dense import Array, leading_eigenpairs
from blast_dask.linalg.sums import sum_of


@dataclass(frozen=True)
class CommonSpace:
    """Compressed studies Z with orthogonal rows, and an orthonormal basis B over genes.

    Attributes
    ----------
    values
        For each study, the squared lengths of its rows, descending.
    along
        For each study, ZB.
    weights
        The studies' weights in the mean projector.
    """

    values: Sequence[Array]
    along: Sequence[Array]
    weights: Sequence[float]

    @cached_property
    def _gram(self) -> Array:
        return sum_of(each.T @ each for each in self.along)

    def factors(self, shared: int, specific: Sequence[int]) -> Factors:
        """What `find_factors` gives if the shared axes and directions lie within the basis."""
        studies = list(zip(self.values, self.along, specific, strict=True))
        directions = np.vstack(
            [
                along[: shared + rank] * np.sqrt(weight / values[: shared + rank, None])
                for (values, along, rank), weight in zip(studies, self.weights, strict=True)
            ]
        )
        axes = leading_eigenpairs(directions.T @ directions, shared)[1]
        own = []
        for values, along, rank in studies:
            on_axes = along @ axes
            own.append(leading_eigenpairs(np.diag(values) - on_axes @ on_axes.T, rank)[1])
        taken = np.vstack([u.T @ along for u, along in zip(own, self.along, strict=True)])
        squares, rotation = leading_eigenpairs(self._gram - taken.T @ taken, shared)
        scores = [along @ (rotation / np.sqrt(squares)) for along in self.along]
        beside = [each - u @ (u.T @ each) for each, u in zip(scores, own, strict=True)]
        return Factors(axes[:0], own, np.vstack(beside))
