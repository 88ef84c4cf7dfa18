"""Compressed HDF5 vectors, which tasks unpack themselves, against h5py's own reading."""

import zlib

import anndata
import h5py
import numpy as np
import pytest
from scipy import sparse

import blast_dask as bd
from blast_dask.preparing.matrices.deflated import read_vector

SPANS = [slice(0, 1000), slice(0, 64), slice(63, 65), slice(70, 70), slice(130, 999)]


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "vectors.h5", "w") as opened:
        yield opened


def packed(file, dtype="f4", **options):
    values = np.random.default_rng(0).integers(0, 100, 1000).astype(dtype)
    options = {"chunks": (64,), "compression": "gzip"} | options
    return file.create_dataset("x", data=values, **options), values


@pytest.mark.parametrize("dtype", ["f4", ">f8", "i4", "u2", "i8"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_gzip_is_unpacked_without_hdf5(file, dtype, shuffle, monkeypatch):
    dataset, values = packed(file, dtype, shuffle=shuffle)
    monkeypatch.delattr(h5py.Dataset, "__getitem__")
    for span in (each for each in SPANS if each.stop > each.start):
        assert np.array_equal(read_vector(dataset, span), values[span])


@pytest.mark.parametrize(
    "options", [{}, {"compression": "lzf"}, {"fletcher32": True}, {"compression": None}]
)
def test_any_filters_give_the_values(file, options):
    dataset, values = packed(file, **options)
    for span in SPANS:
        assert np.array_equal(read_vector(dataset, span), values[span])


def test_a_chunk_that_skipped_the_filter_or_was_never_written(file):
    dataset = file.create_dataset("x", (192,), "i4", chunks=(64,), compression="gzip", fillvalue=7)
    dataset[:64] = 1
    dataset.id.write_direct_chunk((64,), np.full(64, 2, "i4").tobytes(), filter_mask=1)
    for stop in (128, 192):
        assert np.array_equal(read_vector(dataset, slice(0, stop)), np.repeat([1, 2, 7], 64)[:stop])


@pytest.mark.parametrize("fault", [None, "flipped", "short", "long", "cut"])
def test_a_compressed_h5ad_is_read_or_refused(fault, tmp_path):
    counts = np.random.default_rng(0).poisson(0.5, (300, 200)).astype("f4")
    data, path = anndata.AnnData(sparse.csr_matrix(counts)), tmp_path / "cells.h5ad"
    data.write_h5ad(path, compression="gzip")
    if fault is None:
        found, expected = (bd.prepare({"a": each}, None, counts=True) for each in (path, data))
        assert found.equals(expected)
        return
    with h5py.File(path, "a") as opened:
        handle = opened["X/data"].id
        chunk = handle.read_direct_chunk((0,))[1]
        damaged = {
            "flipped": chunk[:50] + bytes([chunk[50] ^ 1]) + chunk[51:],
            "short": zlib.compress(zlib.decompress(chunk)[:-4]),
            "long": zlib.compress(zlib.decompress(chunk) + bytes(4)),
            "cut": chunk[:-2],
        }
        handle.write_direct_chunk((0,), damaged[fault])
    with pytest.raises(bd.BlastError, match="cells.h5ad cannot be read"):
        bd.prepare({"a": path}, None, counts=True)
