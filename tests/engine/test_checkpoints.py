"""What a checkpoint keeps, and what it neither keeps nor builds."""

import io
import json
import logging

import numpy as np
import pytest

from blast_dask.engine.checkpoints import Checkpoints, UnkeepableError
from blast_dask.preparing.files import File
from blast_dask.preparing.matrices.tiles import Tile, Tiled
from blast_dask.store.location import Location


@pytest.fixture
def checkpoints(tmp_path):
    return Checkpoints(Location.of(tmp_path))


def test_values_come_back_as_they_were(checkpoints):
    tile = Tile("t", 0, 0, 2, 3)
    plain = {"class": (1, "a"), 7: [None, 0.5], "tile": tile}
    labels = np.array(["a", "\udc80", None], object)
    checkpoints.save("x", [plain, labels, np.arange(3), Tiled(checkpoints.folder, (2, 3), [tile])])
    found = checkpoints.load("x")
    assert found[0] == plain
    np.testing.assert_array_equal(found[1], labels, strict=True)
    np.testing.assert_array_equal(found[2], np.arange(3), strict=True)
    assert (found[3].scratch, found[3].shape, found[3].tiles) == (
        checkpoints.folder,
        (2, 3),
        [tile],
    )


def test_what_may_hold_a_credential_is_refused(checkpoints, tmp_path):
    for value in (
        checkpoints.folder / "elsewhere",
        File.of("memory://a", {"key": "secret"}),
        print,
    ):
        with pytest.raises(UnkeepableError):
            checkpoints.save("x", [value])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("os:getcwd", {}),
        ("blast_dask.store.disk:os.getcwd", {}),
        ("blast_dask.preparing.files:File", {"address": "a", "label": "a"}),
        ("blast_dask.renamed:Tile", {}),
    ],
)
def test_only_our_own_records_are_built(checkpoints, tmp_path, caplog, kind, values):
    outline = json.dumps({"class": kind, "keys": list(values), "values": list(values.values())})
    np.savez(buffer := io.BytesIO(), outline=np.frombuffer(outline.encode(), np.uint8))
    (tmp_path / "x").write_bytes(buffer.getvalue())
    with caplog.at_level(logging.INFO, "blast_dask"):
        assert checkpoints.load("x") is None
    assert "is done again" in caplog.text
