"""Compressed chunks are unpacked straight into a buffer that is used again and again."""

import json
import shutil

import google_crc32c
import numpy as np
import pytest
import zarr

from blast_dask.store.arrays import StoredArray
from blast_dask.store.descriptions import describe_array
from blast_dask.store.location import Location
from blast_dask.store.problems import DamagedError


@pytest.fixture(params=["lz4", "zstd"])
def written(request):
    """Earlier releases compressed expression with Zstandard."""

    def write(path, length):
        values = np.random.default_rng(length).poisson(0.2, 2 * length).astype("f")
        description = json.loads(describe_array(["x"], values.shape, "f", [length], compress=True))
        if request.param == "zstd":
            zstd = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
            description["codecs"][1] = zstd
        assert request.param in json.dumps(description)
        (Location.of(path) / "zarr.json").write(json.dumps(description).encode())
        array = StoredArray.open(Location.of(path))
        array.write((), values)
        return array, values

    return write


# Zstandard's header gives the size in one, two or four bytes, and has one more for a large content.
@pytest.mark.parametrize("length", [5, 64, 1000, 20_000, 400_000])
def test_the_values_land_in_the_buffer(length, written, tmp_path):
    array, values = written(tmp_path / "a", length)
    buffer = array.new_buffer()
    for span in (slice(0, length), slice(length, None)):
        found = array.read(span, buffer)
        assert np.shares_memory(found, buffer)
        assert np.array_equal(found, values[span])
    assert np.array_equal(zarr.open_array(tmp_path / "a")[:], values)


@pytest.mark.parametrize("other_length", [999, 1001])
def test_a_sound_chunk_of_another_size_is_refused(other_length, written, tmp_path):
    array, _ = written(tmp_path / "a", 1000)
    written(tmp_path / "b", other_length)
    shutil.copy(tmp_path / "b/c/1", tmp_path / "a/c/1")
    with pytest.raises(DamagedError, match="cannot be decoded"):
        array.read(slice(1000, 2000), array.new_buffer())


@pytest.mark.parametrize("kept", [0, 10, 100])
def test_a_short_frame_with_a_right_checksum_is_refused(kept, written, tmp_path):
    array, _ = written(tmp_path / "a", 1000)
    chunk = tmp_path / "a/c/1"
    start = chunk.read_bytes()[:kept]
    chunk.write_bytes(start + google_crc32c.value(start).to_bytes(4, "little"))
    with pytest.raises(DamagedError, match="cannot be decoded"):
        array.read(slice(1000, 2000), array.new_buffer())
