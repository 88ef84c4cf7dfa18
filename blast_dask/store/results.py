"""A result of either kind, a fit or programs."""

from typing import Any

import xarray as xr
from numpy.typing import NDArray

from blast_dask.errors import BlastError
from blast_dask.store.fits import as_fit
from blast_dask.store.formats import PROGRAMS, SCORES, STUDIES, read_attrs
from blast_dask.store.location import Location, StorageOptions, StoreLike
from blast_dask.store.programs import as_programs, is_of_cells
from blast_dask.store.scores import open_scores


def is_programs(result: xr.DataTree) -> bool:
    return bool(result.attrs.get("format") == PROGRAMS.name)


def as_result(
    result: "xr.DataTree | StoreLike | Location", options: StorageOptions = None
) -> xr.DataTree:
    """Accept a fit, programs, or the store of either."""
    if isinstance(result, xr.DataTree | xr.Dataset | xr.DataArray):
        attrs = result.attrs
    else:
        attrs = read_attrs(Location.of(result, options)) or {}
    accept: Any = as_programs if attrs.get("format") == PROGRAMS.name else as_fit
    return accept(result, options)


def as_scored(
    result: "xr.DataTree | xr.Dataset | StoreLike | Location", options: StorageOptions = None
) -> xr.DataTree | xr.Dataset:
    """Accept what `as_result` does, or the scores of new samples over (obs, program)."""
    if isinstance(result, xr.DataTree | xr.DataArray):
        return as_result(result)
    if not isinstance(result, xr.Dataset):
        location = Location.of(result, options)
        has_scores = (read_attrs(location) or {}).get("format") == SCORES.name
        return open_scores(location) if has_scores else as_result(location)
    if "scores" not in result.data_vars or set(result["scores"].dims) != {"obs", "program"}:
        raise BlastError(
            "This is only part of a result, with no scores of samples on programs. Pass all that "
            "programs, fit, replicate or score returned."
        )
    if not result.sizes["obs"]:
        raise BlastError("These scores have no samples. Check how they were selected.")
    return result


def has_usages(result: xr.DataTree | xr.Dataset) -> bool:
    """Whether the scores are shares of single cells, or for a store of studies would be."""
    if result.attrs.get("format") == STUDIES.name:
        return bool((result.attrs.get("settings") or {}).get("cells"))
    return (
        is_of_cells(result) if isinstance(result, xr.DataTree) else bool(result.attrs.get("usages"))
    )


def is_pseudobulk(result: xr.DataTree | xr.Dataset) -> bool:
    """Whether it was made from `pseudobulk`, whose studies share their donors."""
    is_studies = result.attrs.get("format") == STUDIES.name
    return "pseudobulk" in (
        result.attrs.get("settings" if is_studies else "studies_settings") or {}
    )


def program_labels(result: xr.DataTree | xr.Dataset) -> NDArray[Any]:
    is_fit = isinstance(result, xr.DataTree) and not is_programs(result)
    return result["estimates/shared_factor" if is_fit else "program"].to_numpy()


def study_nodes(result: xr.DataTree) -> dict[str, xr.DataTree]:
    """The group of each study that holds its scores; in a store of studies, its values."""
    if result.attrs.get("format") == STUDIES.name:
        return dict(result.children)
    children = result["studies" if is_programs(result) else "estimates"].children
    return {name: children[name] for name in result.attrs["studies"] if name in children}
