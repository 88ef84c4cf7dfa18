"""Byte orders, paths and names that differ from those of the systems that run the tests."""

import platform
import re
import shutil
from pathlib import PureWindowsPath

import numpy as np
import pytest
import xarray as xr
import zarr
from support.fits import assert_identical
from zarr.codecs import BytesCodec
from zarr.storage import LocalStore

import blast_dask as bd
from blast_dask.store.location import Location
from blast_dask.store.problems import DamagedError

VALUES = np.random.default_rng(0).integers(0, 50, (2, 30, 40))
SETTINGS = {"shared_rank": 1, "specific_ranks": 1, "draws": 2}


@pytest.mark.parametrize("dtype", [">i4", ">f8", "<i4"])
@pytest.mark.parametrize("endian", ["little", "big"])
def test_byte_order_in_memory_and_on_disk(tmp_path, dtype, endian):
    options = {"compressors": None, "serializer": BytesCodec(endian=endian)}
    arrays = [
        zarr.create_array(tmp_path / str(number), data=values.astype(dtype), **options)
        for number, values in enumerate(VALUES)
    ]
    np.testing.assert_array_equal(arrays[0][:], VALUES[0])
    expected = bd.fit(list(VALUES.astype(dtype[1:])), **SETTINGS)
    assert_identical(bd.fit(arrays, **SETTINGS), expected)


class WindowsPath(PureWindowsPath):
    def resolve(self):
        return self


def on_windows(path):
    store = LocalStore("unused")
    store.root = WindowsPath(path)
    return Location(store, path)


def test_a_folder_contains_what_is_inside_it_on_windows():
    studies = on_windows(r"C:\data\studies.zarr")
    assert studies.contains(on_windows(r"C:\data\studies.zarr\a\fit.zarr"))
    assert on_windows("C:\\").contains(studies)
    assert not studies.contains(on_windows(r"C:\data\studies.zarr2"))
    assert DamagedError.at(studies / "a/c/0", "lost").lies_in(studies)


NAMES = ["CD4:naive", "CON", "nul.txt", "Why?", "et al.", "control"]
FORBIDDEN = re.compile(r'[<>:"|?*]|\.$|^(con|aux|nul)(\.|$)', re.IGNORECASE)


def write_stores(folder):
    coords = {"gene": [f"g{number}" for number in range(40)], "aux": ("obs", np.arange(30))}
    values = np.random.default_rng(0).normal(size=(len(NAMES), 30, 40))
    arrays = [xr.DataArray(each, coords, ("obs", "gene")) for each in values]
    sources = dict(zip(NAMES, arrays, strict=True))
    studies = bd.prepare(sources, folder / "studies.zarr")
    bd.fit(studies, folder / "fit.zarr", **SETTINGS)
    return bd.sample(folder / "fit.zarr", folder / "fit.zarr", draws=3, overwrite=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_any_study_name_can_be_stored_on_windows(tmp_path, monkeypatch):
    expected = write_stores(tmp_path / "linux")
    assert all((tmp_path / "linux/studies.zarr" / name).is_dir() for name in NAMES)
    with monkeypatch.context() as patch:
        patch.setattr(platform, "system", lambda: "Windows")
        assert_identical(write_stores(tmp_path / "windows"), expected)
    assert not [path for path in tmp_path.glob("windows/**/*") if FORBIDDEN.search(path.name)]

    moved = shutil.move(tmp_path / "windows", tmp_path / "elsewhere")
    assert_identical(bd.open_fit(moved / "fit.zarr"), expected)
    plain = xr.open_datatree(moved / "studies.zarr", engine="zarr", consolidated=False)
    plain.to_zarr(moved / "copy.zarr", consolidated=False)
    for store in ("studies.zarr", "copy.zarr"):
        studies = bd.open_studies(moved / store)
        assert list(studies.children) == NAMES
        np.testing.assert_array_equal(studies["CON/aux"], np.arange(30))
