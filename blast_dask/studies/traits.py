"""A column of sample metadata over studies, and the one way in which it becomes a design."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from blast_dask.errors import BlastError, some_of
from blast_dask.linalg.dense import Array
from blast_dask.sizes import SIZES
from blast_dask.statistics.design import Absorbed, Covariates, Term
from blast_dask.statistics.levels import Levels
from blast_dask.studies.labels import is_text, natural_order, text_labels
from blast_dask.studies.missing_codes import far_codes, missing_codes
from blast_dask.studies.safe_names import stored_column
from blast_dask.studies.study import Study

Metadata: TypeAlias = Mapping[str, Array]
# "None" is not among these, since it often names a control group.
_MISSING_TEXT = {"", "na", "n/a", "nan", "<na>", "#n/a", "null"}
# Text with so few different numbers may name groups, such as batches.
_MOST_NUMBERED_LEVELS = 6
_MOST_GROUPING_VALUES = 10
# As `unit`, this says that the cells are independent, as those of one cell line may be.
EACH_CELL = "cell"
DONOR_NAMES = (
    *("donor", "patient", "subject", "individual", "ind", "indiv", "participant", "person"),
    *("mouse", "animal", "pid", "usubjid", "caseid", "casesubmitterid"),
)
SAMPLE_NAMES = ("sample", "biosample", "specimen", "origident", "replicate", "library")
_ID_WORDS = {"id", "identifier", "name", "no", "number", "code", "barcode", "bcr", "uuid", "label"}


@dataclass(frozen=True)
class Trait:
    """For each study, each sample's number or the position of its level; NaN where unknown.

    `levels` is None for numbers. Of the levels that some samples have, the first is their baseline.
    """

    name: str
    values: list[Array]
    levels: list[str] | None

    @classmethod
    def of(cls, name: str, columns: Sequence[Array]) -> "Trait":
        """Make numbers if every study that has any value has numbers, and else a category."""
        are_numbers = all(column.dtype.kind in "iuf" for column in columns)
        if len(columns) > 1 and (are_numbers or all(map(is_text, columns))):
            # Pandas takes long over each of many studies, so only the distinct values are judged.
            places, distinct = pd.factorize(np.concatenate(columns), use_na_sentinel=False)
            each, ends = cls.of(name, [distinct]), np.cumsum([*map(len, columns)])
            return replace(each, values=np.split(each.values[0][places], ends[:-1]))
        known = [_with_nan_for_missing(column) for column in columns]
        if all(column.dtype.kind in "iuf" or column.isna().all() for column in known):
            return cls(name, [column.to_numpy(float, na_value=np.nan) for column in known], None)
        codes, found = zip(*map(pd.factorize, known), strict=True)
        labels = list(map(text_labels, found))
        levels = sorted({label for own in labels for label in own}, key=natural_order)
        place = {level: position for position, level in enumerate(levels)}
        # A missing value has the code -1, which picks the NaN at the end.
        lookups = [np.array([*(place[label] for label in own), np.nan]) for own in labels]
        return cls(name, [lookup[own] for lookup, own in zip(lookups, codes, strict=True)], levels)

    @classmethod
    def named(
        cls, name: str, metadata: Sequence[Metadata], sizes: Sequence[int], known: Sequence[str]
    ) -> "Trait":
        """Return a result's metadata under this name, which must mean one of the `known`."""
        if (stored := stored_column(name, known)) is None:
            advice = f"Use one of {some_of(known, 12)}" if known else "There is none at all"
            raise BlastError(
                f"The samples have no metadata {name!r}. {advice}. A sample sheet adds more: "
                "see prepare's samples (--samples)."
            )
        pairs = zip(metadata, sizes, strict=True)
        columns = [own.get(stored, np.full(size, np.nan)) for own, size in pairs]
        return cls.of(name, columns)._without_codes()

    def _without_codes(self) -> "Trait":
        """Take codes such as 'not reported' as missing. A covariate may keep those as levels."""
        if self.levels is None or not (codes := missing_codes(self.levels)):
            return self
        labels = pd.Series(self.levels).mask(np.isin(self.levels, list(codes)))
        numbers = pd.to_numeric(labels.mask(labels.str.match(r"0\d", na=False)), errors="coerce")
        are_numbers = numbers.count() == labels.count() > _MOST_NUMBERED_LEVELS
        lookup = np.append(numbers if are_numbers else labels, np.nan)
        positions = (np.nan_to_num(own, nan=-1).astype(int) for own in self.values)
        return Trait.of(self.name, [lookup[own] for own in positions])

    @classmethod
    def among(cls, members: Sequence[Study], name: str) -> "Trait":
        """Return the metadata of studies, where true and false count as 1 and 0."""
        stored = column_among(members, name)
        return cls.of(name, [_column(member, stored) for member in members])

    @classmethod
    def required(cls, members: Sequence[Study], name: str, role: str) -> "Trait":
        """Return the same, for a `role` in which every sample needs a value."""
        trait, stored = cls.among(members, name), column_among(members, name)
        for member, values in zip(members, trait.values, strict=True):
            if stored not in member.metadata:
                known = some_of(member.metadata, 8) if member.metadata else "none"
                raise BlastError(
                    f"Study {member.name!r} has no sample metadata {name!r} to use as a {role}. "
                    f"It has {known}. "
                    "Check the spelling, or attach a sample sheet with prepare(..., samples=table)."
                )
            if (lacking := np.isnan(values)).any():
                raise BlastError(
                    f"Study {member.name!r} has no value of the {role} {name!r} for sample "
                    f"{some_of(member.obs[lacking])} ({lacking.sum():,} of {len(lacking):,} "
                    "samples). Fill it in, or leave those samples out with "
                    "prepare(..., exclude=[...])."
                )
        return trait

    @property
    def width(self) -> int:
        """It has so many columns in a design: one for each level, or one for a number."""
        return 1 if self.levels is None else len(self.levels)

    def term(self, position: int) -> Term:
        return Term(self.name, None if self.levels is None else self.levels[position])

    def coded(self, values: Array) -> tuple[Array, Array]:
        """Return which of its columns these known values need, and those columns."""
        if self.levels is None:
            return np.zeros(1, int), values[:, None]
        present = np.unique(values).astype(int)
        return present, values[:, None] == present

    def refuse_codes(self, repeats: Array | int = 1) -> None:
        """Refuse a number such as -999 among the values, each of which stands for `repeats`."""
        values = np.repeat(np.concatenate(self.values), repeats)
        if self.levels is None and (codes := far_codes(values)):
            code = f"{codes[0]:g}"
            raise BlastError(
                f"{self.name!r} has the value {code}, which looks like a code for a missing one "
                f"and would decide any slope. If it is, prepare the data with na_values=[{code}] "
                f"(--na-values={code}). If it is a true value, write it as {code}.001."
            )

    def varies_within_a_study(self) -> bool:
        return any(map(varies, self.values))

    def distinct(self) -> int:
        """Count the different values that the samples have."""
        values = np.concatenate(self.values)
        return len(np.unique(values[~np.isnan(values)]))

    def is_few_valued(self) -> bool:
        """Whether it makes groups: it is a category, or a number such as a dose."""
        return self.levels is not None or self.distinct() <= _MOST_GROUPING_VALUES

    def labelled(self, values: Array) -> Array:
        """Return these values as the user knows them, with None for a missing level."""
        if self.levels is None:
            return values
        return np.array([*self.levels, None], object)[np.nan_to_num(values, nan=-1).astype(int)]

    def as_category(self) -> "Trait":
        if self.levels is not None:
            return self
        places, distinct = pd.factorize(np.concatenate(self.values), use_na_sentinel=False)
        each, ends = (
            Trait.of(self.name, [text_labels(distinct.tolist())]),
            np.cumsum([*map(len, self.values)]),
        )
        return replace(each, values=np.split(each.values[0][places], ends[:-1]))


def words_of(name: str) -> list[str]:
    """Split a column's name, as in ``days_to_death``, ``OS.time`` or ``PatientID``."""
    return [word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def unit_columns(
    columns: Iterable[str], nouns: Sequence[str] = (*DONOR_NAMES, *SAMPLE_NAMES)
) -> list[str]:
    """Return the columns that are named as ids of donors, and after them those of samples."""
    ranks = {}
    for column in columns:
        words = words_of(column)
        joined = "".join(words)
        bare = "".join(word for word in words if word not in _ID_WORDS)
        for noun in (joined, joined.removesuffix("id"), bare):
            if noun in nouns:
                ranks[column] = nouns.index(noun)
    return sorted(ranks, key=ranks.__getitem__)


def unit_of_cells(members: Sequence[Study], unit: str | None = None) -> Trait | None:
    """Return each cell's donor or sample, as named or found; None for ``unit="cell"``."""
    columns = list(dict.fromkeys(name for member in members for name in member.metadata))
    if unit == EACH_CELL and unit not in columns:
        return None
    if unit is not None:
        return Trait.required(members, unit, "unit")
    for name in unit_columns(columns):
        found = Trait.among(members, name)
        values = np.concatenate(found.values)
        if not np.isnan(values).any() and 1 < found.distinct() <= len(values) / 2:
            return found
    raise BlastError(unit_needed(columns))


def unit_needed(columns: Iterable[str]) -> str:
    """Return the message for cells whose donors are not known."""
    return (
        "The cells of one donor are not independent, and no metadata that is named like a donor "
        f"or sample tells several apart; there is {some_of(columns, 12) or 'none'}. Name that "
        "column as unit (--unit). If the cells are independent, as in one dish, give "
        f"unit={EACH_CELL!r}."
    )


def varies(values: Array) -> bool:
    return len(np.unique(values[~np.isnan(values)])) > 1


def as_covariates(traits: Sequence[Trait], absorb: bool = False) -> Covariates:
    """Return independent columns for these complete traits, without their baselines."""
    widest = max(traits, key=lambda trait: trait.width)
    terms, baselines, blocks, absorbed = list[Term](), list[Term](), [], None
    for trait in traits:
        values, first = np.concatenate(trait.values), int(trait.levels is not None)
        if absorb and trait is widest and trait.width > SIZES.most_coded_levels:
            absorbed = Absorbed(Levels.of(values), len(terms))
            positions, columns = np.unique(values).astype(int), np.zeros((len(values), 0))
        else:
            positions, columns = trait.coded(values)
        baselines += map(trait.term, positions[:first])
        terms += map(trait.term, positions[first:])
        blocks.append(columns[:, first:])
    names, coded = [trait.name for trait in traits], np.hstack(blocks, dtype=float)
    return Covariates(names, terms, coded, baselines, absorbed=absorbed).independent()


def stored_name(member: Study, name: str) -> str | None:
    return stored_column(name, member.metadata)


def column_among(members: Sequence[Study], name: str) -> str:
    """Return the name as it is stored. One study alone may have only a namesake of it."""
    return stored_column(name, {column for each in members for column in each.metadata}) or name


def _column(member: Study, stored: str) -> Array:
    if stored not in member.metadata:
        return np.full(len(member.obs), np.nan)
    values = member.metadata[stored]
    if stored in member.categories:
        return text_labels(values.tolist())
    return values.astype(float) if values.dtype == bool else values


def _with_nan_for_missing(values: Array) -> "pd.Series[Any]":
    column = pd.Series(values).infer_objects()
    if column.dtype.kind not in "biuf":
        distinct = column.dropna().unique()
        absent = [each for each in distinct if str(each).strip().casefold() in _MISSING_TEXT]
        column = column.mask(column.isin(absent)).infer_objects()
    return column.mask(np.isinf(column)) if column.dtype.kind == "f" else column
