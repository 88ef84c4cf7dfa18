"""From the names of sample metadata to each study's checked covariates."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from blast_dask.errors import BlastError, some_of
from blast_dask.inputs.naming import safe_column_names
from blast_dask.inputs.source import natural_order, text_labels
from blast_dask.model.covariates import Covariates, Term
from blast_dask.model.linalg import Matrix
from blast_dask.studies.study import Study

ColumnNames: TypeAlias = str | Sequence[str] | None

# "None" is not among these, since it often names a control group.
_MISSING_TEXT = {"", "na", "n/a", "nan", "<na>", "#n/a", "null"}
# Beside the mean and the covariates, a study needs samples for a factor and for noise.
_FEWEST_LEFT = 2


def column_names(keyword: str, names: Any) -> list[str]:
    """A keyword that names sample metadata, as a list without repeats."""
    listed = [] if names is None else [names] if isinstance(names, str) else names
    is_list = isinstance(listed, Iterable) and not hasattr(listed, "keys")
    listed = list(listed) if is_list else [None]
    if not all(isinstance(name, str) for name in listed):
        raise BlastError(
            f"{keyword} takes names of sample metadata, such as ['age', 'sex'], and not their "
            "values. Attach those with prepare(..., samples=table)."
        )
    return list(dict.fromkeys(map(str, listed)))


def with_covariates(
    members: Sequence[Study], names: Sequence[str]
) -> tuple[list[Study], list[str]]:
    """The studies with their covariates, and a warning if some had to be dropped."""
    found, dropped = [], defaultdict(list)
    for member in members:
        columns = {name: metadata_column(member, name, "covariate") for name in names}
        _refuse_labels(member, columns)
        covariates = coded(columns).independent()
        if len(member.obs) - 1 - len(covariates.terms) < _FEWEST_LEFT:
            raise BlastError(
                f"Study {member.name!r} has {len(member.obs)} samples, too few for its "
                f"{len(covariates.terms)} columns of covariates. Use fewer covariates, merge rare "
                "categories, or leave that study out."
            )
        varied = {term.name for term in (*covariates.terms, *covariates.dropped)}
        for label in [*(t.label for t in covariates.dropped), *(set(names) - varied)]:
            dropped[label].append(member.name)
        found.append(replace(member, covariates=covariates))
    listed = [f"{label!r} in study {some_of(dropped[label])}" for label in sorted(dropped)]
    message = (
        "Some covariates are constant within a study, or follow from the others there, so they "
        f"get no effect of their own: {'; '.join(listed[:6])}{'; ...' * (len(listed) > 6)}. "
        "The study's mean and its other covariates already account for them."
    )
    return found, [message] * bool(dropped)


def stored_name(member: Study, name: str) -> str | None:
    """The column that a user means, who may know it by the name that it had in a file."""
    return next((n for n in (name, *safe_column_names([name])) if n in member.metadata), None)


def metadata_column(member: Study, name: str, role: str) -> Matrix:
    """A column without missing values: floats, or text if it holds categories."""
    stored = stored_name(member, name)
    if stored is None:
        known = f"It has {some_of(member.metadata, 8)}" if member.metadata else "It has none"
        raise BlastError(
            f"Study {member.name!r} has no sample metadata {name!r} to use as a {role}. {known}. "
            "Check the spelling, or attach a sample sheet with prepare(..., samples=table)."
        )
    values = member.metadata[stored]
    if (lacking := is_missing(values)).any():
        raise BlastError(
            f"Study {member.name!r} has no value of the {role} {name!r} for sample "
            f"{some_of(member.obs[lacking])} ({lacking.sum():,} of {len(lacking):,} samples). "
            "Fill it in, or leave those samples out with prepare(..., exclude=[...])."
        )
    values = as_meant(member, stored)
    return values.astype(float) if values.dtype.kind in "biuf" else values


def as_meant(member: Study, column: str) -> Matrix:
    """A column of metadata, as text if its numbers stand for categories."""
    values = member.metadata[column]
    return text_labels(values.tolist()) if column in member.categories else values


def is_missing(values: Matrix) -> Matrix:
    if values.dtype.kind in "biuf":
        return ~np.isfinite(values)
    absent = {text for text in set(values) if text.strip().casefold() in _MISSING_TEXT}
    return np.isin(values, list(absent))


def coded(columns: dict[str, Matrix]) -> Covariates:
    """Numbers as they are, and for categories an indicator of each level but the first."""
    terms, baselines = list[Term](), list[Term]()
    for name, values in columns.items():
        if values.dtype.kind == "f":
            terms.append(Term(name))
        else:
            first, *others = (Term(name, v) for v in sorted(set(values), key=natural_order))
            terms, baselines = [*terms, *others], [*baselines, first]
    return Covariates(list(columns), terms, term_values(terms, columns), baselines)


def term_values(terms: Sequence[Term], columns: dict[str, Matrix]) -> Matrix:
    values = np.empty((len(next(iter(columns.values()))), len(terms)))
    for index, (name, level) in enumerate(terms):
        values[:, index] = columns[name] if level is None else columns[name] == level
    return values


def _refuse_labels(member: Study, columns: dict[str, Matrix]) -> None:
    """Before any indicator is made: a label for each sample would make a square matrix of them."""
    for name, values in columns.items():
        levels = 0 if values.dtype.kind == "f" else len(set(values))
        if levels > max(2, len(values) - _FEWEST_LEFT):
            raise BlastError(
                f"The covariate {name!r} is text with {levels:,} different values "
                f"({some_of(values)}) among the {len(values):,} samples of study {member.name!r}, "
                "so as categories it would explain everything. If these are numbers, store them "
                "as numbers; otherwise merge categories, or leave the covariate out."
            )
