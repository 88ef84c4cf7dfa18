"""The covariates of one study, as columns of numbers beside the intercept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from blast_dask.linalg.dense import Array
from blast_dask.statistics.levels import Levels

# A column of which the earlier ones leave less than this share is a combination of them.
_ALIASED = 1e-7


class Term(NamedTuple):
    """A numeric covariate, or with `level` the indicator of one category."""

    name: str
    level: str | None = None

    @property
    def label(self) -> str:
        return self.name if self.level is None else f"{self.name}={self.level}"


class Absorbed(NamedTuple):
    """Level 0 is the baseline, and the others are the terms from the position `first` on."""

    levels: Levels
    first: int

    def inserted(self, own: Array, others: Array) -> Array:
        """Return columns for all terms, from those for its levels and for the other terms."""
        return np.hstack([others[:, : self.first], own, others[:, self.first :]])


@dataclass(frozen=True)
class Covariates:
    """Columns that are independent of each other and of the intercept.

    Attributes
    ----------
    names
        The sample metadata that they were made from.
    coded
        Samples by terms, without those of the absorbed category.
    baselines
        For each categorical covariate, the level that the others are compared with.
    dropped
        The terms that were constant, or a combination of earlier ones.
    absorbed
        A category with too many levels for a column each. It counts as earlier than all others.
    """

    names: Sequence[str]
    terms: Sequence[Term]
    coded: Array
    baselines: Sequence[Term] = ()
    dropped: Sequence[Term] = ()
    absorbed: Absorbed | None = None

    @property
    def levels(self) -> Levels | None:
        return self.absorbed and self.absorbed.levels

    @property
    def values(self) -> Array:
        """The matrix is samples by all terms."""
        if self.absorbed is None:
            return self.coded
        codes, count = self.absorbed.levels.codes, self.absorbed.levels.count
        return self.absorbed.inserted(codes[:, None] == np.arange(1, count), self.coded)

    def independent(self) -> "Covariates":
        """Drop the columns that add nothing to those before them."""
        if (absorbed := self.absorbed) is None:
            kept = columns = independent_columns(self.coded)
        else:
            levels, present = Levels.of(absorbed.levels.codes), absorbed.levels.sizes > 0
            columns = independent_columns(levels.centred(self.coded))
            present[np.argmax(present)] = False
            kept = absorbed.inserted(present[None, 1:], columns[None])[0]
            absorbed = Absorbed(levels, int(columns[: absorbed.first].sum()))
        terms, dropped = (
            list(compress(self.terms, kept)),
            [*self.dropped, *compress(self.terms, ~kept)],
        )
        return replace(
            self, terms=terms, coded=self.coded[:, columns], dropped=dropped, absorbed=absorbed
        )

    def of_samples(self, rows: Array) -> "Covariates":
        absorbed = self.absorbed and self.absorbed._replace(levels=self.absorbed.levels[rows])
        return replace(self, coded=self.coded[rows], absorbed=absorbed).independent()

    def as_json(self) -> dict[str, list[Any]]:
        """Return all but the values. A term is a name and a level, which is None for a number."""
        parts = {"terms": self.terms, "baselines": self.baselines, "dropped": self.dropped}
        return {"names": list(self.names)} | {k: list(map(list, v)) for k, v in parts.items()}

    @cached_property
    def basis(self) -> Array:
        return centred_basis(self.coded)[0]

    def residuals(self, columns: Array) -> Array:
        if self.levels is None:
            return columns - self.basis @ (self.basis.T @ columns) / len(columns)
        basis = np.linalg.qr(self.levels.centred(self.coded))[0]
        return self.levels.centred(columns) - basis @ (basis.T @ columns)


def centred_basis(values: Array) -> tuple[Array, Array]:
    """Return ones and then orthogonal columns of mean square 1, and the way back to these.

    The second matrix, times coefficients on the orthogonal columns, gives those on `values`.
    """
    root = np.sqrt(len(values))
    basis, triangle = np.linalg.qr(values - values.mean(axis=0))
    return np.hstack([np.ones((len(values), 1)), basis * root]), np.linalg.inv(triangle) * root


def independent_columns(values: Array) -> Array:
    """Mark the columns that are neither constant nor a combination of earlier ones."""
    basis, kept = np.zeros((len(values), 0)), np.zeros(values.shape[1], bool)
    for index, column in enumerate(values.T):
        # Measured from the first value, a constant is exactly zero.
        centred = (column - column[0]) - np.mean(column - column[0])
        rest = centred - basis @ (basis.T @ centred)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > _ALIASED * np.linalg.norm(centred):
            basis, kept[index] = np.column_stack([basis, rest / length]), True
    return kept
