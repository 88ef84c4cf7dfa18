"""The temporary copies of compressed chunks give the very bits of the store, or are not used."""

import numpy as np
import pytest
from support.faults import strike
from support.fits import assert_identical
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.store import arrays
from blast_dask.store.arrays import StoredArray
from blast_dask.store.location import Location
from blast_dask.store.quick_copies import can_copy

pytestmark = pytest.mark.skipif(not can_copy(), reason="could not import the compiled loops")


def mostly_zero(shape, seed=0):
    random = np.random.default_rng(seed)
    return (random.exponential(size=shape) * (random.random(shape) < 0.2)).astype("f4")


@pytest.fixture
def decoded(monkeypatch):
    """The type of each compressed chunk that is decoded."""
    seen, decompressed = [], arrays.decompressed
    monkeypatch.setattr(arrays, "decompressed", lambda *a: seen.append(a[2]) or decompressed(*a))
    return seen


def with_copies(folder, values, chunks):
    place = Location.of(folder / "array")
    array = StoredArray.create(place, ["obs", "gene"], values.shape, "f4", chunks, compress=True)
    array.write((), values)
    array.quick_copies = folder / "copies"
    array.quick_copies.mkdir()
    return array


@pytest.mark.parametrize("chunks", [(1, 1), (3, 7), (8, 23), (19, 23)])
def test_a_chunk_is_decoded_once_and_its_copy_has_every_bit(chunks, decoded, tmp_path):
    values = mostly_zero((19, 23))
    values[0, :3], values[-1] = [-0.0, np.nan, 1e-45], 1
    array = with_copies(tmp_path, values, chunks)
    for buffer in (None, None, array.new_buffer()):
        assert array.read((), buffer).tobytes() == values.tobytes()
    assert len(decoded) == len(array.chunk_keys())


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-9], lambda data: b"", lambda data: data[:9] + b"?" + data[10:]]
)
def test_a_damaged_copy_is_made_again(damage, decoded, tmp_path):
    array = with_copies(tmp_path, values := mostly_zero((20, 30)), None)
    array.read()
    (copy,) = array.quick_copies.iterdir()
    copy.write_bytes(damage(copy.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(array.read(), values)
    assert len(decoded) == 2


def test_a_copy_hides_no_change_or_loss_and_needs_no_folder(tmp_path):
    array = with_copies(tmp_path, mostly_zero((20, 30)), None)
    array.read()
    array.write((), changed := mostly_zero((20, 30), 1))
    np.testing.assert_array_equal(array.read(), changed)
    array.quick_copies = tmp_path / "removed"
    np.testing.assert_array_equal(array.read(), changed)
    assert not array.quick_copies.exists()
    array.quick_copies = tmp_path / "copies"
    (tmp_path / "array/c/0/0").unlink()
    with pytest.raises(bd.BlastError, match="this chunk is lost"):
        array.read()


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_analyze_gives_the_same_with_copies_and_leaves_none(decoded, monkeypatch, tmp_path):
    studies = {name: mostly_zero((150, 40), seed) for seed, name in enumerate("ab")}
    plain = bd.analyze(studies, tmp_path / "plain", count=2)
    assert decoded.count("f4") > 10
    set_sizes(monkeypatch, least_bytes_for_quick_copies=0)
    folder, held = tmp_path / "copied", []
    for name in (f"analysis.copies.{'0' * 32}", "analysis.copies"):
        (folder / name).mkdir(parents=True)
    decoded.clear()
    with strike("Estimates", lambda: held.append(decoded.count("f4"))):
        copied = bd.analyze(studies, folder, count=2)
    # Once for each study, and once more where Dask itself reads one for its variance.
    assert held[0] <= 3
    assert [path.name for path in folder.glob("*copies*")] == ["analysis.copies"]
    assert_identical(copied.programs, plain.programs)
    assert_identical(copied.fit, plain.fit)
