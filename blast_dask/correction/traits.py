"""The traits that a correction keeps, and those that it would harm."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.stats

from blast_dask.errors import BlastError, some_of
from blast_dask.inputs.source import text_labels
from blast_dask.model.covariates import Covariates, centred_basis
from blast_dask.model.linalg import Matrix, consecutive
from blast_dask.studies.covariates import as_meant, coded, is_missing, metadata_column, stored_name
from blast_dask.studies.gathering import Studies

_MOST_LEVELS, _MOST_CHECKED_LEVELS = 500, 50
_NOTHING_LEFT = 1e-6
# Metadata are called confounded if the studies explain this share of them, and not by chance.
_NOTABLE_SHARE, _CHANCE = 0.1, 0.01


def kept_columns(studies: Studies, keep: Sequence[str], specific: Sequence[Matrix]) -> Matrix:
    """Orthogonal columns over all samples for these traits, which must vary within studies."""
    if not keep:
        return np.zeros((sum(studies.sizes), 0))
    columns = {
        name: _joined([metadata_column(m, name, "kept trait") for m in studies.members])
        for name in keep
    }
    for name, values in columns.items():
        levels = 0 if values.dtype.kind == "f" else len(set(values))
        if levels > min(_MOST_LEVELS, len(values) - 1):
            raise BlastError(
                f"The trait {name!r} is text with {levels:,} different values ({some_of(values)}), "
                "too many to keep as categories. If these are numbers, store them as numbers."
            )
    traits = coded(columns).independent()
    basis = centred_basis(traits.values)[0][:, 1:]
    _require_separable(traits, basis, [each[:, :0] for each in specific], "the studies")
    _require_separable(traits, basis, specific, "the studies and the fit's specific factors")
    return basis


def _require_separable(traits: Covariates, basis: Matrix, own: Sequence[Matrix], what: str) -> None:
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


def confounding_warning(studies: Studies, keep: Sequence[str], kept: Matrix) -> list[str]:
    """Of the metadata that differ between the studies, and that the kept traits do not imply."""
    origin = np.repeat(np.arange(len(studies.sizes)), studies.sizes)
    known = {stored_name(m, name) for m in studies.members for name in keep}
    known.add((studies.prepared_with or {}).get("group_by"))
    names = dict.fromkeys(name for m in studies.members for name in m.metadata if name not in known)
    found = []
    for name in names:
        parts = [
            as_meant(m, name) if name in m.metadata else np.full(len(m.obs), np.nan)
            for m in studies.members
        ]
        values, seen = _joined(parts), ~np.concatenate([is_missing(part) for part in parts])
        values = values[seen]
        if np.array_equal(text_labels(values.tolist()), np.array(studies.names)[origin[seen]]):
            continue
        share = _explained_share(values, origin[seen])
        if share >= _NOTABLE_SHARE and not _implied(values, kept[seen]):
            found.append((share, name))
    listed = ", ".join(f"{name!r} ({share:.0%})" for share, name in sorted(found)[::-1][:6])
    message = (
        f"The studies differ in sample metadata that are not kept, and explain this much of each: "
        f"{listed}{', ...' * (len(found) > 6)}. The correction removes their effects along with "
        "the batch effects. Name those that matter to you in keep (--keep)."
    )
    return [message] * bool(found)


def _joined(parts: Sequence[Matrix]) -> Matrix:
    """Numbers if every study has numbers, and otherwise text."""
    if all(part.dtype.kind in "biuf" for part in parts):
        return np.concatenate(parts).astype(float)
    return np.concatenate([text_labels(part.tolist()) for part in parts])


def _explained_share(values: Matrix, origin: Matrix) -> float:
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


def _implied(values: Matrix, kept: Matrix) -> bool:
    if values.dtype.kind != "f":
        # A function of the kept traits, if any mixture of its levels' indicators is one.
        values = np.sqrt(2 + pd.factorize(values)[0] * np.pi)
    columns, centred = np.column_stack([np.ones(len(kept)), kept]), values - values.mean()
    left = centred - columns @ np.linalg.lstsq(columns, centred)[0]
    return bool(np.linalg.norm(left) < _NOTHING_LEFT * np.linalg.norm(centred))
