"""Checking that new samples belong with a fit: their study, their genes and their scale."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.errors import BlastError, some_of, warn
from blast_dask.linalg.dense import Array, squared_norms
from blast_dask.store.fits import require_study
from blast_dask.store.location import StorageOptions
from blast_dask.studies.gathering import named_studies, opened
from blast_dask.studies.labels import gene_aliases
from blast_dask.studies.study import Study, as_study

_FEWEST_COMPARED, _FARTHEST = 20, 0.6


def known_study(fit: xr.DataTree, study: object) -> str | None:
    alternative = (
        ", or study=None for samples of a study that the fit never saw, which uses the shared "
        "factors alone"
    )
    return None if study is None else require_study(fit, study, alternative)


def opened_data(data: Any, storage_options: StorageOptions) -> Any:
    if isinstance(data, str | os.PathLike) and os.path.isfile(data):
        raise _unprepared()
    return opened(data, storage_options)


def warn_if_on_another_scale(fit: xr.DataTree, data: Any, member: Study) -> bool:
    """Going by how the data were prepared, or by values that the training transform cannot give.

    Returns whether it warned.
    """
    training = fit.attrs.get("studies_settings") or {}
    given = data.root.attrs.get("settings") or {} if isinstance(data, xr.DataTree) else {}
    signs = [
        f"was prepared with {name}={given[name]}, and the training data with {training[name]}"
        for name in ("counts", "rank_normal", "library_size")
        if name in given and name in training and given[name] != training[name]
    ]
    if isinstance(member.values, np.ndarray) and any(map(training.get, ("counts", "rank_normal"))):
        # The most that a count or a normal score can become. A bulk size may be half the total.
        total = training["library_size"]
        largest = np.log1p(total) + 1e-3 if total <= 10_000 else np.log2(10 * total)
        if (member.values > largest).any():
            signs.append(f"has values above {largest:.1f}, which the training data cannot have")
    if signs:
        warn(
            f"Study {member.name!r} {signs[0]}. On another scale the results mean nothing; "
            "prepare(data, None, like=fit) repeats the training transform."
        )
    return bool(signs)


class ObservedMoments(NamedTuple):
    """These are the number, the sum and the sum of squares of each gene's observed values."""

    counts: Array
    sums: Array
    squares: Array

    @classmethod
    def of(cls, values: Array) -> "ObservedMoments":
        seen = np.isfinite(values)
        known = np.where(seen, values, 0).astype(float)
        return cls(seen.sum(axis=0), known.sum(axis=0), squared_norms(known.T))


def far_warning(
    study: str, found: ObservedMoments, center: Array, variances: Array, remedy: str
) -> list[str]:
    """If some samples' means lie far from the training `center`, for genes of these `variances`."""
    usable = (found.counts > 0) & (variances > 0)
    if usable.sum() < _FEWEST_COMPARED:
        return []
    counts = found.counts[usable]
    distances = np.abs(found.sums[usable] / counts - center[usable]) / np.sqrt(variances[usable])
    # The mean of a few samples is some way off by chance.
    if np.median(distances - 1 / np.sqrt(counts)) <= _FARTHEST:
        return []
    return [
        f"Study {study!r} lies far from the training data: its typical gene is "
        f"{np.median(distances):.1f} standard deviations from its training mean, as on another "
        f"platform or scale. That shift would be taken for biology. {remedy}"
    ]


def one_study(data: Any, study: str | None) -> Study:
    name = study or "new"
    if isinstance(data, xr.DataTree | dict):
        studies = named_studies(data)
        if study not in studies and len(studies) != 1:
            raise BlastError(
                f"The data hold the studies {some_of(studies, 6)}, and study={study!r} is not one "
                "of them. Pass a single study, such as data[name]."
            )
        name = name if study in studies else next(iter(studies))
        data = studies[name]
    if hasattr(data, "obs_names"):
        raise _unprepared()
    if isinstance(data, pd.Series):
        data = data.to_frame().T
    elif isinstance(data, xr.DataArray) and data.ndim == 1:
        data = data.expand_dims("obs")
    elif getattr(data, "ndim", 2) == 1:
        data = data[None]
    member = as_study(name, data)
    if not len(member.obs):
        raise BlastError(f"Study {name!r} has no samples. Pass at least one, as a row.")
    reserved = ("shared_scores", "specific_scores", "estimate", "lower", "upper", "log_likelihood")
    metadata = {f"{k}_" if k in reserved else k: v for k, v in member.metadata.items()}
    return replace(member, metadata=metadata)


def _unprepared() -> BlastError:
    return BlastError(
        "The data are a file or an AnnData object. Prepare them as the training data were, with "
        "prepare(data, None, like=fit), and pass the result."
    )


def match_genes(fit: xr.DataTree, member: Study) -> Array:
    genes, columns = fit["gene"].to_numpy(), member.values.shape[1]
    if member.genes is None and columns != len(genes):
        raise BlastError(
            f"Study {member.name!r} has {columns:,} unlabelled columns, and the fit has "
            f"{len(genes):,} genes. Put samples in rows, and label the genes or give them all in "
            "the fit's order, with NaN for those not observed."
        )
    if member.genes is None or np.array_equal(member.genes, genes):
        return np.arange(columns)
    positions = pd.Index(genes).get_indexer(member.genes)
    if not (positions >= 0).any() and (aliases := gene_aliases(fit)):
        labels = pd.Index([aliases.get(label) for label in member.genes])
        positions = np.where(labels.duplicated(), -1, pd.Index(genes).get_indexer(labels))
    if not (positions >= 0).any():
        raise BlastError(
            f"Study {member.name!r} has none of the training genes: it has "
            f"{some_of(member.genes)}, and not {some_of(genes)}. Use the same identifiers, with "
            "genes in columns."
        )
    return np.asarray(positions)
