"""A column of sample metadata over all studies, as numbers or as the levels of a category."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError, some_of
from blast_dask.inputs.naming import safe_column_names
from blast_dask.inputs.source import natural_order, text_labels
from blast_dask.model.linalg import Matrix
from blast_dask.store.programs import TAKEN_NAMES
from blast_dask.studies.covariates import is_missing

Metadata: TypeAlias = Mapping[str, Matrix]


@dataclass(frozen=True)
class Trait:
    """For each study, each sample's number or the position of its level; NaN where unknown."""

    name: str
    values: list[Matrix]
    levels: list[str] | None

    @classmethod
    def named(cls, name: str, metadata: Sequence[Metadata], sizes: Sequence[int]) -> "Trait":
        """The metadata under this name, or under what a store made of the name."""
        known = dict.fromkeys(column for own in metadata for column in own)
        stored = name if name in known else safe_column_names([name], TAKEN_NAMES)[0]
        if stored not in known:
            advice = f"Use one of {some_of(known, 12)}" if known else "There is none at all"
            raise BlastError(
                f"The samples have no metadata {name!r}. {advice}. A sample sheet adds more: "
                "see prepare's samples (--samples)."
            )
        columns = [
            _as_column(own.get(stored, np.full(size, np.nan)))
            for own, size in zip(metadata, sizes, strict=True)
        ]
        if all(column.dtype.kind in "iuf" or column.isna().all() for column in columns):
            numbers = [column.to_numpy(float, na_value=np.nan) for column in columns]
            return cls(name, [np.where(np.isinf(each), np.nan, each) for each in numbers], None)
        factorized = [pd.factorize(column) for column in columns]
        labels = [[_as_level(value) for value in found] for _, found in factorized]
        levels = sorted({label for own in labels for label in own}, key=natural_order)
        place = {level: position for position, level in enumerate(levels)}
        # A missing value has the code -1, which picks the NaN at the end.
        lookups = [np.array([*(place[label] for label in own), np.nan]) for own in labels]
        pairs = zip(lookups, factorized, strict=True)
        return cls(name, [lookup[codes] for lookup, (codes, _) in pairs], levels)

    @property
    def width(self) -> int:
        """Its columns in a design: one for each level, or one for a number."""
        return 1 if self.levels is None else len(self.levels)

    def varies_within_a_study(self) -> bool:
        return any(len(np.unique(own[~np.isnan(own)])) > 1 for own in self.values)

    def is_level(self, position: int) -> "Trait":
        """1 for the samples of one level, and 0 for those of the others."""
        values = [np.where(np.isnan(own), np.nan, own == position) for own in self.values]
        return Trait(self.name, values, None)


def _as_column(values: Matrix) -> "pd.Series[Any]":
    column = pd.Series(values).infer_objects()
    if column.dtype.kind in "biuf":
        return column
    return column.mask(is_missing(text_labels(values))).infer_objects()


def _as_level(value: object) -> str:
    """A whole number reads the same whether or not a missing value made its column float."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
