"""The traits that a correction keeps, and those that it would harm."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from blast_dask.errors import BlastError, some_of
from blast_dask.linalg.dense import Array, consecutive
from blast_dask.statistics.design import Covariates, centred_basis
from blast_dask.studies.gathering import Studies
from blast_dask.studies.labels import text_labels
from blast_dask.studies.traits import Trait, as_covariates, stored_name

_MOST_LEVELS, _MOST_CHECKED_LEVELS = 500, 50
_NOTHING_LEFT = 1e-6
# Metadata are called confounded if the studies explain this share of them, and not by chance.
_NOTABLE_SHARE, _CHANCE = 0.1, 0.01


def kept_columns(studies: Studies, keep: Sequence[str], specific: Sequence[Array]) -> Array:
    """Orthogonal columns over all samples for these traits, which must vary within studies."""
    if not keep:
        return np.zeros((sum(studies.sizes), 0))
    named = [Trait.required(studies.members, name, "kept trait") for name in keep]
    for trait in named:
        if trait.levels is not None and trait.width > min(_MOST_LEVELS, sum(studies.sizes) - 1):
            raise BlastError(
                f"The trait {trait.name!r} is text with {trait.width:,} different values "
                f"({some_of(trait.levels)}), too many to keep as categories. If these are numbers, "
                "store them as numbers."
            )
    traits = as_covariates(named)
    basis = centred_basis(traits.values)[0][:, 1:]
    _require_separable(traits, basis, [each[:, :0] for each in specific], "the studies")
    _require_separable(traits, basis, specific, "the studies and the fit's specific factors")
    return basis


def _require_separable(traits: Covariates, basis: Array, own: Sequence[Array], what: str) -> None:
    within = basis.copy()
    for rows, scores in zip(consecutive([len(each) for each in own]), own, strict=True):
        removed = np.column_stack([np.ones(len(scores)), scores])
        within[rows] -= removed @ np.linalg.lstsq(removed, within[rows])[0]
    left = np.abs(np.diag(np.linalg.qr(within, mode="r"))) / np.sqrt(len(basis))
    if (lost := left < _NOTHING_LEFT).any():
        raise BlastError(
            f"The trait {traits.terms[int(np.argmax(lost))].name!r} cannot be told from {what}: "
            "some of its values are never compared within a study, beside the other kept traits. "
            "No correction can then remove the one and keep the other. Merge its categories, leave "
            "out the studies that alone have one, or leave it out of keep and accept its loss."
        )


def confounding_warning(studies: Studies, keep: Sequence[str], kept: Array) -> list[str]:
    """Warn of metadata that differ between the studies, and that the kept traits do not imply."""
    origin = np.repeat(np.arange(len(studies.sizes)), studies.sizes)
    known = {stored_name(m, name) for m in studies.members for name in keep}
    known.add((studies.prepared_with or {}).get("group_by"))
    names = dict.fromkeys(name for m in studies.members for name in m.metadata if name not in known)
    found = []
    for name in names:
        trait = Trait.among(studies.members, name)
        values = np.concatenate(trait.values)
        values = values[seen := ~np.isnan(values)]
        if trait.levels is not None:
            values = np.array(trait.levels, object)[values.astype(int)]
        if np.array_equal(text_labels(values.tolist()), np.array(studies.names)[origin[seen]]):
            continue
        share = _explained_share(values, origin[seen])
        if share >= _NOTABLE_SHARE and not _implied(values, kept[seen]):
            found.append((share, name))
    listed = ", ".join(f"{name!r} ({share:.0%})" for share, name in sorted(found)[::-1][:6])
    message = (
        f"The studies differ in sample metadata that are not kept, and explain this much of each: "
        f"{listed}{', ...' if len(found) > 6 else ''}. The correction removes their effects "
        "along with the batch effects. Name those that matter to you in keep (--keep)."
    )
    return [message] if found else []


def _explained_share(values: Array, origin: Array) -> float:
    """η² of a number, or Cramér's V² of categories; 0 if it may be chance, or labels samples."""
    studies, levels = len(set(origin.tolist())), len(pd.unique(values))
    if min(studies, levels) < 2 or len(values) <= studies:
        return 0.0
    if values.dtype.kind == "f":
        means = pd.Series(values).groupby(origin).transform("mean")
        share = min(1.0, float(np.var(means) / np.var(values)))
        chance = scipy.stats.beta.sf(share, (studies - 1) / 2, (len(values) - studies) / 2)
    elif levels <= min(_MOST_CHECKED_LEVELS, len(values) / 2):
        test = scipy.stats.chi2_contingency(pd.crosstab(origin, values), correction=False)
        share, chance = test.statistic / len(values) / (min(studies, levels) - 1), test.pvalue
    else:
        return 0.0
    return share if chance < _CHANCE else 0.0


def _implied(values: Array, kept: Array) -> bool:
    if values.dtype.kind != "f":
        # A function of the kept traits, if any mixture of its levels' indicators is one.
        values = np.sqrt(2 + pd.factorize(values)[0] * np.pi)
    columns, centred = np.column_stack([np.ones(len(kept)), kept]), values - values.mean()
    left = centred - columns @ np.linalg.lstsq(columns, centred)[0]
    return bool(np.linalg.norm(left) < _NOTHING_LEFT * np.linalg.norm(centred))
