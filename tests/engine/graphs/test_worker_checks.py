"""Workers that are not ready for a run are named before any work starts."""

import numpy as np
import pytest
from support.deployment import empty_cluster, worker
from zarr.storage import LocalStore, MemoryStore

import blast_dask as bd
from blast_dask.errors import BlastError

DATA = {name: np.random.default_rng(0).normal(size=(20, 30)) for name in "ab"}


@pytest.fixture
def connected():
    with empty_cluster() as client:
        yield client


@pytest.mark.parametrize(
    ("setup", "version"),
    [
        ("sys.modules['blast_dask'] = None", r"none \(ModuleNotFoundError"),
        ("import blast_dask; blast_dask.__version__ = '0.0.0'", "0.0.0"),
    ],
)
def test_worker_without_this_version(connected, tmp_path, setup, version):
    with (
        worker(connected, tmp_path, setup),
        pytest.raises(BlastError, match=f"Worker .* has blast-dask version {version}"),
    ):
        bd.prepare(DATA, tmp_path / "studies.zarr")
    assert not (tmp_path / "studies.zarr").exists()


def test_worker_that_cannot_see_the_store(connected, tmp_path, monkeypatch):
    # A relative path names another folder for each process, as a node's own disk does.
    (tmp_path / "driver").mkdir()
    monkeypatch.chdir(tmp_path / "driver")
    with worker(connected, tmp_path), pytest.raises(BlastError, match="Worker .* cannot see"):
        bd.prepare(DATA, LocalStore("studies.zarr"))


@pytest.mark.parametrize("store", [MemoryStore(), "memory://refused.zarr"])
def test_output_in_memory_is_refused_on_a_cluster(connected, store):
    with pytest.raises(BlastError, match="in this process's memory"):
        bd.prepare(DATA, store)
