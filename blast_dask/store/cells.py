"""A studies store of single cells is an AnnData store, with the studies end to end."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from blast_dask.store.cell_table import OBS, encoding_of, study_groups
from blast_dask.store.counts import COUNTS, CsrParts, StoredCounts
from blast_dask.store.library_sizes import as_encoding
from blast_dask.store.tree import Group, TreeWriter

VAR = "var"
ROOT_ENCODING = {"encoding-type": "anndata", "encoding-version": "0.1.0"}
# The column of ``obs`` with each cell's total counts, which the studies' nodes do not show.
LIBRARY_SIZE = "blast_library_size"


def write_measured(tree: TreeWriter, measured: Sequence[NDArray[np.bool_]]) -> None:
    """Say which genes each study has, since a sparse matrix cannot tell a gap from a zero."""
    tree.add_group("varm", {"encoding-type": "dict", "encoding-version": "0.1.0"})
    marks, attrs = np.transpose(measured), encoding_of(bool)
    tree.write("varm/measured", ["gene", "study"], marks, compress=True, attrs=attrs)


def divide_into_studies(groups: dict[str, Group], attrs: Mapping[str, Any]) -> None:
    """Put a group for each study in the place of AnnData's groups."""
    root, matrix, marks = groups.pop(VAR), groups.pop("X").unread, groups.pop("varm", None)
    sizes = groups[OBS].unread[LIBRARY_SIZE].read()
    whole = CsrParts(matrix["data"], matrix["indices"], matrix["indptr"].read(), _count(root))
    whole.check_ends()
    studies = list(study_groups(groups, attrs, [LIBRARY_SIZE]))
    groups[""] = root
    rows = np.arange(len(sizes))
    for at, (name, span, study) in enumerate(studies):
        if marks is not None:
            study.coords["measured"] = marks.coords["measured"][:, at]
        groups[name] = _with_counts(study, whole, sizes, rows[span], attrs)


def join_counts(
    groups: dict[str, Group], attrs: Mapping[str, Any], sizes: Mapping[str, NDArray[np.float64]]
) -> None:
    """In format version 3, each study had a matrix of its own."""
    for name, own in sizes.items():
        matrix = groups.pop(f"{name}/{COUNTS}")
        arrays = matrix.unread["data"], matrix.unread["indices"]
        parts = CsrParts(*arrays, matrix.coords["indptr"].to_numpy(), _count(groups[""]))
        parts.check_ends()
        _with_counts(groups[name], parts, own, np.arange(len(own)), attrs)


def _count(root: Group) -> int:
    return len(root.coords["gene"])


def _with_counts(
    study: Group,
    parts: CsrParts,
    sizes: NDArray[np.float64],
    rows: NDArray[np.intp],
    attrs: Mapping[str, Any],
) -> Group:
    columns, every = _all_genes(parts.genes)
    measured = study.coords["measured"].data if "gaps" in attrs else every
    counts = StoredCounts(parts, sizes, measured, rows, columns)
    logs = replace(counts, total=attrs["settings"]["library_size"])
    encoding = as_encoding(sizes[rows[0] : rows[-1] + 1], study.coords[OBS])
    study.data_vars["expression"] = xr.Variable(logs.dims, logs.lazy(), encoding=encoding)
    study.data_vars[COUNTS] = xr.Variable(counts.dims, counts.lazy())
    return study


@lru_cache(maxsize=1)
def _all_genes(count: int) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Studies share these positions and marks, so a graph holds them only once."""
    return np.arange(count), np.ones(count, bool)
