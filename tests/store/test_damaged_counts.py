"""Sparse counts whose parts do not agree are refused."""

import pytest
import zarr
from support.mixtures import mixed_cells

import blast_dask as bd


@pytest.mark.parametrize(("at", "change"), [(-1, -3), (-1, 3), (0, 2)])
def test_pointers_must_span_the_entries(tmp_path, at, change):
    bd.prepare(mixed_cells(sizes=[30, 30]), tmp_path, cells=True, group_by="donor")
    zarr.open_array(tmp_path / "X/indptr")[at] += change
    with pytest.raises(bd.StoreError, match="do not agree"):
        bd.open_studies(tmp_path)["d0/counts"].load()
