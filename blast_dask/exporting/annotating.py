"""`annotate`: scores and loadings, put into an AnnData object."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import pdtrc

from blast_dask.errors import BlastError, counted, some_of, warn
from blast_dask.exporting.tables import as_frame, fit_and_programs, trust_table
from blast_dask.linalg.dense import Array
from blast_dask.store.fits import require_study
from blast_dask.store.location import StoreLike
from blast_dask.store.results import is_programs, study_nodes
from blast_dask.store.rows import reusing_chunks
from blast_dask.store.scored_samples import scored_samples

# Droplets draw their barcodes from one list, which in 10x's older kits has only so many.
_BARCODES, _LEAST_CHANCE = 737_280, 1e-4
_BARE_BARCODE = re.compile(r"[ACGT]{12,}([-._]\d)?")


def annotate(
    adata: Any,
    fit: "xr.DataTree | xr.Dataset | StoreLike | None" = None,
    *,
    programs: "xr.DataTree | xr.Dataset | StoreLike | None" = None,
    study: str | None = None,
    study_key: str | None = None,
    key: str = "blast",
) -> None:
    """Put shared scores in ``obsm["X_blast"]`` and loadings in ``varm["blast_loadings"]``.

    Samples and genes are matched by label. Those that the result lacks get NaN. So do cells whose
    barcodes match a study no more often than chance would have it, unless `study` or `study_key`
    says that they are of it.

    Parameters
    ----------
    adata : AnnData
        Changed in place.
    fit : fit, or its store, optional
    programs : programs, or their store, optional
        Adds ``X_blast_programs``, ``blast_program_loadings`` and ``blast_program_lfsr``, and in
        ``uns["blast_programs"]`` a table with each program's name, recurrence and cautions. Those
        of cells add ``blast_program_profiles``. They may also be passed in the place of `fit`.
        The result of `score` or `replicate` adds the scores and the names. Each program also
        gets a column of ``obs`` to colour by, such as ``"blast 3: CD79A, MS4A1, CD74"``, which
        that table lists under ``column``.
    study : str, optional
        The one study that `adata` holds. A fit's specific factors are then added too, as
        ``X_blast_specific`` and ``blast_specific_loadings``.
    study_key : str, optional
        The column of ``obs`` that names each sample's study, for when studies share labels.
    key : str
        Stands for ``blast`` in those names.
    """
    fitted, found = fit_and_programs(fit, programs)
    if study_key is not None and study_key not in adata.obs:
        raise BlastError(f"obs has no column {study_key!r}. Use one of {some_of(adata.obs, 6)}.")
    obsm, varm = {}, {}

    def by_gene(node: Any, variable: str) -> Array:
        return _matched(as_frame(node, variable, ""), adata.var_names, "gene")

    if fitted is not None:
        obsm[f"X_{key}"] = _scores(adata, fitted, study, study_key)
        varm[f"{key}_loadings"] = by_gene(fitted["estimates"], "shared_loadings")
    if fitted is not None and study:
        node = study_nodes(fitted)[str(study)]
        own = as_frame(node, "specific_scores", "")
        obsm[f"X_{key}_specific"] = _matched(own, adata.obs_names, "sample")
        varm[f"{key}_specific_loadings"] = by_gene(node, "specific_loadings")
    if found is not None:
        obsm[f"X_{key}_programs"] = _scores(adata, found, study, study_key)
        held = [name for name in ("loadings", "lfsr", "profiles") if name in found.data_vars]
        varm |= {f"{key}_program_{name}": by_gene(found, name) for name in held}
        _add_columns(adata, obsm[f"X_{key}_programs"], trust_table(found).reset_index(), key)
    adata.obsm.update(obsm)
    adata.varm.update(varm)


def _add_columns(adata: Any, scores: Array, programs: pd.DataFrame, key: str) -> None:
    """The columns of an earlier call go, since they would be those of other programs."""
    # An h5ad file cannot have a slash in a column's name.
    names = programs["program_name"].str.replace("/", "_")
    columns = [f"{key} {k}: {name}" for k, name in zip(programs["program"], names, strict=True)]
    earlier = adata.uns.get(f"{key}_programs", {}).get("column", [])
    kept = adata.obs.drop(columns=[*earlier, *columns], errors="ignore")
    adata.obs = pd.concat([kept, pd.DataFrame(scores, kept.index, columns)], axis=1)
    adata.uns[f"{key}_programs"] = programs.assign(column=np.array(columns, object))


@reusing_chunks()
def _scores(
    adata: Any, result: xr.DataTree | xr.Dataset, study: str | None, study_key: str | None
) -> Array:
    is_tree = isinstance(result, xr.DataTree)
    scorer = "project" if isinstance(result, xr.DataTree) and not is_programs(result) else "score"
    names = [require_study(result, study)] if study and isinstance(result, xr.DataTree) else None
    wanted = adata.obs_names.unique()
    parts, sizes = {}, {}
    for own in scored_samples(result, None, names):
        if is_tree or not study or own.study == study:
            parts[own.study] = _among(pd.DataFrame(own.scores, own.obs), wanted)
            sizes[own.study] = len(own.obs)
    if not parts:
        raise BlastError(f"The scores have no study {study!r}. Leave study out, or check its name.")
    scores = pd.concat(parts)
    samples, origins = adata.obs_names, scores.index.get_level_values(0)
    if study_key is None:
        scores = scores.droplevel(0)
    else:
        samples = pd.MultiIndex.from_arrays([adata.obs[study_key].astype(str), samples])
    values = _matched(scores, samples, "sample")
    is_named = bool(study or study_key)
    if strangers := {} if is_named else _matched_by_chance(parts, sizes, wanted):
        is_stranger = samples.isin(np.concatenate(list(strangers.values())))
        message = (
            f"The barcodes of {counted(int(is_stranger.sum()), 'cell')} are in study "
            f"{some_of(strangers)}, but other cells would match as often by chance, so they get no "
            f"scores. Score new cells with {scorer}. If they are the same cells, name their study "
            "with study= or study_key=."
        )
        if not samples[~is_stranger].isin(scores.index).any():
            raise BlastError(message)
        warn(message)
        values[is_stranger] = np.nan
    if lacking := np.count_nonzero(~samples.isin(scores.index)):
        matched = origins[scores.index.isin(samples)].unique().difference(list(strangers), False)
        warn(
            f"{lacking:,} samples are not in the fit, and get NaN. The rest get the scores of "
            f"those with their labels in study {some_of(matched, 6)}, which is wrong if they only "
            f"share well ids or barcodes. Score new samples with {scorer}."
        )
    return values


def _matched_by_chance(
    parts: Mapping[str, pd.DataFrame], sizes: Mapping[str, int], labels: pd.Index
) -> dict[str, pd.Index]:
    """Give the matching barcodes of each study that has no more of them than another run would."""
    found = {study: own.index[labels.get_indexer(own.index) >= 0] for study, own in parts.items()}
    unknown = len(labels) - len(pd.unique(np.concatenate(list(found.values()))))
    return {
        study: own
        for study, own in found.items()
        if len(own)
        and all(_BARE_BARCODE.fullmatch(str(label)) for label in own)
        and pdtrc(len(own) - 1, unknown * sizes[study] / _BARCODES) > _LEAST_CHANCE
    }


def _among(scores: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Keep the rows with these labels, and the first few, which a message may show."""
    return scores[(labels.get_indexer(scores.index) >= 0) | (np.arange(len(scores)) < 4)]


def _matched(table: pd.DataFrame, labels: pd.Index, kind: str) -> Any:
    found = table[table.index.isin(labels)]
    if not len(found):
        raise BlastError(
            f"No {kind} of the AnnData ({some_of(labels)}) is in the fit "
            f"({some_of(table.index)}). Give both the same labels."
        )
    if not found.index.is_unique:
        raise BlastError(
            f"The fit has more than one {kind} {some_of(found.index[found.index.duplicated()])}. "
            "Say which study is meant, with study= or study_key=."
        )
    return found.reindex(labels).to_numpy(copy=True)
