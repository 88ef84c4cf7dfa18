"""Inputs that vanish or change during a fit stop it; they never give a blend of old and new."""

import os
import shutil
from functools import partial

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from support.faults import strike
from support.fits import TALL, WIDE, assert_identical, small_studies
from support.sizes import set_sizes

import blast_dask as bd


def saved(folder, shape=WIDE, **options):
    return [
        zarr.create_array(folder / f"{number}.zarr", data=values, **options)
        for number, values in enumerate(small_studies(**shape))
    ]


def after_the_first_sweep(change, shape=WIDE):
    return strike("Ranks" if shape is WIDE else "Scores", change)


@pytest.mark.parametrize(
    "options", [{"zarr_format": 2}, {"compressors": None}], ids=["format 2", "plain files"]
)
def test_a_deleted_input_is_not_read_as_zeros(tmp_path, options):
    arrays = saved(tmp_path, **options)
    with (
        after_the_first_sweep(lambda: shutil.rmtree(tmp_path / "1.zarr")),
        pytest.raises(bd.StoreError, match="1.zarr has been removed"),
    ):
        bd.fit(arrays, draws=0)


def test_chunks_that_were_never_written_are_still_the_fill_value(tmp_path):
    studies = small_studies(**WIDE)
    studies[1][:, :100] = 0
    array = zarr.create_array(tmp_path, data=studies[1], chunks=(70, 100), zarr_format=2)
    assert not (tmp_path / "0.0").exists()
    found = bd.fit([studies[0], array, studies[2]], draws=0)["estimates/study_2/center"]
    np.testing.assert_allclose(found, studies[1].mean(0), atol=1e-5)


@pytest.mark.parametrize("stored", [False, True], ids=["in memory", "to a store"])
@pytest.mark.parametrize(
    ("given", "shape"),
    [("zarr", WIDE), ("zarr", TALL), ("numpy", WIDE), ("numpy", TALL), ("lazy", WIDE)],
)
def test_one_edited_value_stops_the_fit(tmp_path, given, shape, stored):
    arrays = small_studies(**shape) if given == "numpy" else saved(tmp_path, shape)
    studies = [da.from_zarr(array) * 2 for array in arrays] if given == "lazy" else arrays
    output = tmp_path / "fit.zarr"
    with (
        after_the_first_sweep(lambda: arrays[1].__setitem__((5, 7), 30), shape),
        pytest.raises(bd.BlastError, match="changed while they were being read"),
    ):
        bd.fit(studies, output if stored else None, draws=0)
    assert not output.exists()


def test_an_edit_shows_in_a_whitened_sweep_and_in_an_array_without_files():
    arrays = [zarr.array(values) for values in small_studies(**WIDE)]
    # The second Gram matrix is the first sweep with the genes' weights.
    edit = partial(arrays[0].__setitem__, (0, 0), 9)
    with (
        strike("Gram matrix", edit, visit=2),
        pytest.raises(bd.BlastError, match="changed while they were being read"),
    ):
        bd.fit(arrays, whiten=True, draws=0)


def test_an_input_of_xarray_that_is_deleted_before_it_is_copied(tmp_path, monkeypatch):
    set_sizes(monkeypatch, slab_budgets=[60_000])
    values = xr.DataArray(small_studies(**WIDE)[0], dims=("obs", "gene"), name="x")
    values.chunk(obs=25).to_zarr(tmp_path / "x.zarr", consolidated=False)
    opened = xr.open_zarr(tmp_path / "x.zarr", consolidated=False)["x"].fillna(0)
    chunk = tmp_path / "x.zarr/x/c/1/0"
    with (
        strike("*", chunk.unlink),
        pytest.raises(bd.BlastError, match="changed while they were being read"),
    ):
        bd.fit([opened, *small_studies(**WIDE)[1:]], shared_rank=3, specific_ranks=1, draws=0)


def test_touching_files_is_no_change(tmp_path):
    arrays = saved(tmp_path / "in")
    expected = bd.fit(arrays, draws=0)
    with after_the_first_sweep(
        lambda: [os.utime(file, (0, 0)) for file in (tmp_path / "in").rglob("*")]
    ):
        assert_identical(bd.fit(arrays, tmp_path / "fit.zarr", draws=0), expected)


def test_the_last_digits_of_a_computed_array_may_vary():
    random = np.random.default_rng(0)

    def rounded_anew(block):
        return np.nextafter(block, random.normal(size=block.shape).astype("f4") * 1e9)

    arrays = [
        da.from_array(y).map_blocks(rounded_anew, meta=y[:0, :0]) for y in small_studies(**WIDE)
    ]
    assert bd.fit(arrays, draws=0).attrs["settings"]["shared_rank"] == 3
