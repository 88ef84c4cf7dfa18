"""Worker processes in other directories, and workers that join in mid-run."""

from contextlib import ExitStack
from pathlib import Path

import dask.array as da
import pytest
import zarr
from distributed import Client, LocalCluster
from support.deployment import empty_cluster, wait_for, worker
from support.faults import stages_run, strike
from support.fits import WIDE, assert_identical, small_studies

import blast_dask as bd

STUDIES = small_studies(**WIDE)


@pytest.fixture
def relative(tmp_path, monkeypatch):
    """Format 2 arrays, opened by paths relative to the folder `driver`."""
    (tmp_path / "driver").mkdir()
    monkeypatch.chdir(tmp_path / "driver")
    return [
        zarr.create_array(f"{number}.zarr", data=values, zarr_format=2)
        for number, values in enumerate(STUDIES)
    ]


def test_a_worker_in_another_directory(relative, tmp_path):
    expected = bd.fit(relative, draws=0)
    computed = [da.from_zarr(array) * 2 for array in relative]
    with empty_cluster() as client, worker(client, tmp_path):
        assert_identical(bd.fit(relative, draws=0), expected)
        with pytest.raises(bd.BlastError, match="Worker .* cannot see .*absolute path"):
            bd.fit(computed, draws=0)


@pytest.mark.parametrize(
    ("folder", "setup", "problem"),
    [
        ("..", "", "cannot see"),
        (
            ".",
            "import blast_dask; blast_dask.__version__ = '0.0.0'",
            "has blast-dask version 0.0.0",
        ),
    ],
)
def test_a_late_worker_is_checked_and_the_work_is_kept(relative, tmp_path, folder, setup, problem):
    studies, output = [da.from_zarr(array) * 2 for array in relative], tmp_path / "fit.zarr"
    with empty_cluster() as client, ExitStack() as workers:
        first = workers.enter_context(worker(client, Path.cwd()))

        def change_workers():
            workers.enter_context(worker(client, folder, setup))
            first.kill()
            wait_for(lambda: len(client.nthreads()) == 1, "the first worker to leave")

        with (
            strike("Statistics", change_workers),
            pytest.raises(bd.BlastError, match=f"Worker .* {problem}"),
        ):
            bd.fit(studies, output, draws=0)
    expected = bd.fit(studies, draws=0)
    with stages_run() as tasks:
        assert_identical(bd.fit(studies, output, draws=0), expected)
    assert "Estimates" in tasks
    assert "Gram matrix" not in tasks


def test_data_in_memory_on_an_adaptive_cluster_without_workers():
    studies = small_studies([200, 200, 200], 4000)
    expected = bd.fit(studies, draws=0)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, **loopback) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1)
        assert_identical(bd.fit(studies, draws=0), expected)
