"""Compressed chunks are unpacked straight into a buffer that is used again and again."""

import shutil

import numpy as np
import pytest
import zarr

from blast_dask.store.arrays import StoredArray
from blast_dask.store.location import Location
from blast_dask.store.problems import DamagedError


def written(path, length):
    values = np.random.default_rng(length).poisson(0.2, 2 * length).astype("f")
    array = StoredArray.create(Location.of(path), ["x"], values.shape, "f", [length], compress=True)
    array.write((), values)
    return array, values


# The header gives the size in one, two or four bytes, and has one more for a large content.
@pytest.mark.parametrize("length", [5, 64, 1000, 20_000, 400_000])
def test_the_values_land_in_the_buffer(length, tmp_path):
    array, values = written(tmp_path / "a", length)
    buffer = array.new_buffer()
    for span in (slice(0, length), slice(length, None)):
        found = array.read(span, buffer)
        assert np.shares_memory(found, buffer)
        assert np.array_equal(found, values[span])
    assert np.array_equal(zarr.open_array(tmp_path / "a")[:], values)


@pytest.mark.parametrize("other_length", [999, 1001])
def test_a_sound_chunk_of_another_size_is_refused(other_length, tmp_path):
    array, _ = written(tmp_path / "a", 1000)
    written(tmp_path / "b", other_length)
    shutil.copy(tmp_path / "b/c/1", tmp_path / "a/c/1")
    with pytest.raises(DamagedError, match="cannot be decoded"):
        array.read(slice(1000, 2000), array.new_buffer())
