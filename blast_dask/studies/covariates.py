"""From the names of sample metadata to each study's checked covariates."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from blast_dask.errors import BlastError, some_of
from blast_dask.store.rows import reusing_chunks
from blast_dask.studies.depth import with_depth
from blast_dask.studies.study import Study
from blast_dask.studies.traits import Trait, as_covariates

ColumnNames: TypeAlias = str | Sequence[str] | None

# Beside the mean and the covariates, a study needs samples for a factor and for noise.
_FEWEST_LEFT = 2


def column_names(keyword: str, names: Any) -> list[str]:
    """Return a keyword that names sample metadata, as a list without repeats."""
    listed = [] if names is None else [names] if isinstance(names, str) else names
    is_list = isinstance(listed, Iterable) and not hasattr(listed, "keys")
    listed = list(listed) if is_list else [None]
    if not all(isinstance(name, str) for name in listed):
        raise BlastError(
            f"{keyword} takes names of sample metadata, such as ['age', 'sex'], and not their "
            "values. Attach those with prepare(..., samples=table)."
        )
    return list(dict.fromkeys(map(str, listed)))


@reusing_chunks()
def with_covariates(
    members: Sequence[Study], names: Sequence[str]
) -> tuple[list[Study], list[str]]:
    """Return the studies with their covariates, and a warning if some had to be dropped."""
    members, names = with_depth(members, names)
    found, dropped = [], defaultdict(list)
    for name in names:
        Trait.required(members, name, "covariate").refuse_codes()
    for member in members:
        traits = [Trait.among([member], name) for name in names]
        for trait in traits:
            _refuse_labels(member, trait)
        covariates = as_covariates(traits, absorb=True)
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
        f"get no effect of their own: {'; '.join(listed[:6])}{'; ...' if len(listed) > 6 else ''}. "
        "The study's mean and its other covariates already account for them."
    )
    return found, [message] if dropped else []


def _refuse_labels(member: Study, trait: Trait) -> None:
    """A label for each sample would make a square matrix of indicators, so this comes first."""
    if trait.levels is not None and trait.width > max(2, len(member.obs) - _FEWEST_LEFT):
        raise BlastError(
            f"The covariate {trait.name!r} is text with {trait.width:,} different values "
            f"({some_of(trait.levels)}) among the {len(member.obs):,} samples of study "
            f"{member.name!r}, so as categories it would explain everything. If these are numbers, "
            "store them as numbers; otherwise merge categories, or leave the covariate out."
        )
