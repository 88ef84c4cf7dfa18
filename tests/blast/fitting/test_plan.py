import inspect
import os
import shutil
from collections import namedtuple

import pytest
from dask.callbacks import Callback
from support.fits import FIXED, WIDE, CountingStore, ranks_of, small_studies, stored_simulation
from zarr.storage import LocalStore

import blast_dask as bd
from benchmarks.harness import PeakMemory
from blast_dask.blast.fitting.fit import checked_run
from blast_dask.blast.settings import FitSettings
from blast_dask.cli.clusters import local_cluster
from blast_dask.engine.graphs.resources import Resources
from blast_dask.engine.runs import planning

SLOW = pytest.mark.slow


def with_workers_of(monkeypatch, memory, threads=1):
    monkeypatch.setattr(
        planning, "current_resources", lambda: Resources(True, threads, int(memory), 2)
    )


@pytest.mark.parametrize(
    ("shape", "solver"),
    [
        ({"samples": 800, "genes": 20_000}, "exact"),
        ({"samples": 20_000, "genes": 1000}, "randomized"),
        pytest.param({"studies": 40, "samples": 2500, "genes": 1000}, "auto", marks=SLOW),
        pytest.param({"studies": 24, "samples": 200, "genes": 20_000}, "auto", marks=SLOW),
    ],
    ids=["wide", "tall", "many tall", "many wide"],
)
@pytest.mark.slow
def test_measured_peak_memory_stays_under_the_plan(tmp_path, shape, solver):
    studies = stored_simulation(tmp_path / "studies.zarr", **shape)
    with local_cluster(1, "1GB") as client:
        bd.fit(small_studies(**WIDE), draws=1)
        (idle,) = client.run(
            lambda: __import__("psutil").Process(os.getpid()).memory_info().rss
        ).values()
        plan = bd.plan(studies, tmp_path / "fit.zarr", solver=solver, draws=100)
        with PeakMemory.of_workers(client) as peak:
            fit = bd.fit(studies, tmp_path / "fit.zarr", solver=solver, draws=100)
    assert ranks_of(fit) == (3, [2] * shape.get("studies", 3))
    assert peak.bytes < plan.worker_memory
    # The allowance for an idle process must not be what makes this pass.
    assert 10e6 < peak.bytes - idle < plan.worker_memory - planning.IDLE_BYTES
    shutil.rmtree(tmp_path)


@pytest.mark.parametrize("solver", ["exact", "randomized"])
def test_reads_tasks_and_output_are_about_as_planned(tmp_path, solver):
    store = CountingStore(LocalStore(stored_simulation(tmp_path / "in", samples=200, genes=8000)))
    settings = {"shared_rank": 3, "specific_ranks": 2, "solver": solver, "draws": 50}
    plan = bd.plan(store, tmp_path / "out", **settings)
    assert store.sizes == []
    assert not (tmp_path / "out").exists()
    tasks = []
    with Callback(posttask=lambda key, *_: tasks.append(key)):
        bd.fit(store, tmp_path / "out", **settings)
    written = sum(file.stat().st_size for file in (tmp_path / "out").rglob("*") if file.is_file())
    assert plan.solver == solver
    assert plan.reads == pytest.approx(
        sum(store.sizes) / (600 * 8000 * 4), abs=1.01 * (solver != "exact") + 0.01
    )
    assert plan.tasks == pytest.approx(len(tasks), rel=0.3)
    assert plan.output_size == pytest.approx(written, rel=0.1)


def test_blocks_follow_the_memory_of_the_workers(tmp_path, monkeypatch):
    studies = bd.simulate(samples=1000, genes=100_000).studies
    layouts = []
    for memory in (8e9, 4e9, 0.9e9):
        with_workers_of(monkeypatch, memory, threads=2)
        run, _ = checked_run(studies, tmp_path, FitSettings(draws=0, **FIXED))
        approach, plan = run.plan()
        layouts.append(approach.layout)
        assert plan.worker_memory <= 0.8 * memory
    assert layouts[0] == layouts[1]
    assert layouts[2].lengths < layouts[1].lengths


def test_a_plan_assumes_the_defaults_of_fit():
    parameters = inspect.signature(bd.fit).parameters
    assert {name: parameters[name].default for name in vars(FitSettings())} == vars(FitSettings())


def test_auto_turns_to_the_solver_that_fits_but_a_chosen_one_is_refused(tmp_path, monkeypatch):
    studies = bd.simulate(samples=500, genes=5000).studies
    assert bd.plan(studies, tmp_path).solver == "exact"
    with_workers_of(monkeypatch, 0.6e9)
    assert bd.plan(studies, tmp_path, draws=5, **FIXED).solver == "randomized"
    with pytest.raises(
        bd.BlastError, match=r"in each worker.*solver='randomized'.*--memory-limit\) to \d+MB"
    ):
        bd.fit(studies, tmp_path / "fit.zarr", solver="exact", draws=5, **FIXED)
    assert not list(tmp_path.iterdir())


def test_draws_that_cannot_fit_are_refused_at_once(tmp_path, monkeypatch):
    studies = bd.simulate(samples=20, genes=200_000).studies
    with pytest.raises(bd.BlastError, match="in this process.*Ask for fewer draws"):
        bd.fit(studies, draws=1_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("usage", "free")(10**9))
    with pytest.raises(bd.BlastError, match="would write about .* GiB.* free. Ask for fewer draws"):
        bd.fit(studies, tmp_path / "fit.zarr")
    assert not list(tmp_path.iterdir())
