"""The covariates of one study, as columns of numbers beside the intercept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blast_dask.model.linalg import Matrix

# A column of which the earlier ones leave less than this share is a combination of them.
_ALIASED = 1e-7


class Term(NamedTuple):
    """A numeric covariate, or with `level` the indicator of one category."""

    name: str
    level: str | None = None

    @property
    def label(self) -> str:
        return self.name if self.level is None else f"{self.name}={self.level}"


@dataclass(frozen=True)
class Covariates:
    """Columns that are independent of each other and of the intercept.

    Attributes
    ----------
    names
        The sample metadata that they were made from.
    values
        Samples by terms.
    baselines
        For each categorical covariate, the level that the others are compared with.
    dropped
        The terms that were constant, or a combination of earlier ones.
    """

    names: Sequence[str]
    terms: Sequence[Term]
    values: Matrix
    baselines: Sequence[Term] = ()
    dropped: Sequence[Term] = ()

    def independent(self) -> "Covariates":
        """Without the columns that add nothing to those before them."""
        kept = independent_columns(self.values)
        return Covariates(
            self.names,
            [term for term, keep in zip(self.terms, kept, strict=True) if keep],
            self.values[:, kept],
            self.baselines,
            [*self.dropped, *(t for t, keep in zip(self.terms, kept, strict=True) if not keep)],
        )

    def of_samples(self, rows: Matrix) -> "Covariates":
        return replace(self, values=self.values[rows]).independent()

    def as_json(self) -> dict[str, list[Any]]:
        """All but the values. A term is its name and its level, which is None for a number."""
        parts = {"terms": self.terms, "baselines": self.baselines, "dropped": self.dropped}
        return {"names": list(self.names)} | {k: list(map(list, v)) for k, v in parts.items()}

    @cached_property
    def basis(self) -> Matrix:
        return centred_basis(self.values)[0]


def centred_basis(values: Matrix) -> tuple[Matrix, Matrix]:
    """Ones and then orthogonal columns of mean square 1, and the way back to these columns.

    The second matrix, times coefficients on the orthogonal columns, gives those on `values`.
    """
    root = np.sqrt(len(values))
    basis, triangle = np.linalg.qr(values - values.mean(axis=0))
    return np.hstack([np.ones((len(values), 1)), basis * root]), np.linalg.inv(triangle) * root


def independent_columns(values: Matrix) -> Matrix:
    """Marks the columns that are neither constant nor a combination of earlier ones."""
    basis, kept = np.zeros((len(values), 0)), np.zeros(values.shape[1], bool)
    for index, column in enumerate(values.T):
        # Measured from the first value, a constant is exactly zero.
        centred = (column - column[0]) - np.mean(column - column[0])
        rest = centred - basis @ (basis.T @ centred)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > _ALIASED * np.linalg.norm(centred):
            basis, kept[index] = np.column_stack([basis, rest / length]), True
    return kept
