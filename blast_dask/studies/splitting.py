"""`split`: training and test samples of each study."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from blast_dask.errors import BlastError, require_count, require_positive
from blast_dask.linalg.dense import Array
from blast_dask.randomness.streams import Purpose, generator
from blast_dask.store.columns import Metadata, some_rows
from blast_dask.store.counts import COUNTS, StoredCounts
from blast_dask.store.library_sizes import as_encoding
from blast_dask.store.location import StorageOptions
from blast_dask.studies.gathering import gather_whole, opened
from blast_dask.studies.study import Study, StudyArray

_FEWEST_TO_FIT = 2


def split(
    studies: Any,
    test_fraction: float = 0.2,
    *,
    seed: int = 0,
    storage_options: StorageOptions = None,
) -> tuple[xr.DataTree, xr.DataTree]:
    """Hold out a random share of each study's samples.

    Parameters
    ----------
    studies : studies store or tree, mapping or sequence
        As for `fit`.
    test_fraction : float
        The share to hold out, rounded to whole samples and at least one.
    seed : int
        With a study's name and size, this fixes which of its samples are held out.
    storage_options : mapping, optional
        Passed to fsspec when `studies` is a URL.

    Returns
    -------
    train, test : xarray.DataTree
        Studies for `fit` and for `evaluate`, with their samples' order and metadata, and the
        settings that prepared them. Stored or lazy studies stay lazy, and none is read.

    Examples
    --------
    >>> train, test = split(studies)
    >>> evaluate(fit(train), test)
    """
    fraction = require_positive("test_fraction", test_fraction, below=1)
    seed, studies = require_count("seed", seed), opened(studies, storage_options)
    gathered = gather_whole(studies)
    parts: tuple[dict[str, xr.Dataset], ...] = ({}, {})
    for member in gathered.members:
        size = len(member.obs)
        count = max(1, round(fraction * size))
        if size - count < _FEWEST_TO_FIT:
            raise BlastError(
                f"Study {member.name!r} has {size} samples, and holding out {count} leaves too few "
                "to fit. Lower test_fraction, or leave that study out."
            )
        for part, rows in zip(parts, divide(member, count, seed), strict=True):
            part[member.name] = _dataset(with_samples(member, rows))
    # The store's identity and list of arrays do not describe a part of it.
    inherited = studies.attrs if isinstance(studies, xr.DataTree) else {}
    attrs = {key: value for key, value in inherited.items() if key not in ("id", "arrays")}
    coords = {"gene": gathered.genes, **gathered.coords_to_keep()}
    root = xr.Dataset(coords=coords, attrs=attrs | {"studies": gathered.names})
    train, test = (xr.DataTree.from_dict({"/": root.copy()} | part) for part in parts)
    return train, test


def divide(member: Study, count: int, seed: int) -> tuple[Array, Array]:
    """The rows to train on and the `count` rows to hold out, each in rising order."""
    random = generator(seed, Purpose.HELD_OUT, zlib.crc32(member.name.encode()))
    held = random.permutation(len(member.obs)) < count
    return np.flatnonzero(~held), np.flatnonzero(held)


def with_samples(member: Study, rows: Array, values: StudyArray | None = None) -> Study:
    """These rows of a study. Their `values`, if not given, are lazy unless it is in memory."""
    whole = member.values
    if isinstance(whole, StoredCounts):
        values = whole.with_rows(rows)
    elif values is None:
        values = (whole if isinstance(whole, np.ndarray) else member.lazy())[rows]
    metadata = Metadata(member.metadata).at(rows)
    covariates = member.covariates and member.covariates.of_samples(rows)
    sizes = None if member.library_sizes is None else member.library_sizes[rows]
    return replace(
        member,
        values=values,
        obs=some_rows(member.obs, rows),
        metadata=metadata,
        covariates=covariates,
        library_sizes=sizes,
    )


def _dataset(member: Study) -> xr.Dataset:
    coords: dict[str, Any] = {
        name: ("obs", column, member.metadata_attrs(name))
        for name, column in member.metadata.items()
    }
    if member.measured is not None or member.scattered:
        coords["measured"] = "gene", member.marks()
    obs = xr.Variable("obs", np.asarray(member.obs))
    encoding = as_encoding(member.library_sizes, obs)
    values, variables = member.values, {}
    if isinstance(values, StoredCounts):
        variables[COUNTS] = xr.Variable(values.dims, replace(values, total=None).lazy())
        values = values.lazy()
    expression = xr.Variable(("obs", "gene"), values, encoding=encoding)
    return xr.Dataset({"expression": expression} | variables, {"obs": obs} | coords)
