"""A run that is interrupted ends, by itself or when repeated, as an undisturbed one does."""

import multiprocessing
import signal
import sys
from contextlib import suppress
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from support.faults import (
    arm,
    fill_the_disk,
    interrupted,
    kill_this_process,
    stages_run,
)
from support.fits import (
    TALL,
    WIDE,
    CountingStore,
    assert_identical,
    small_studies,
    stored_simulation,
)
from support.sizes import set_sizes
from zarr.storage import LocalStore

import blast_dask as bd

SETTINGS = {"solver": "randomized", "draws": 10, "calibration": "mean"}


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    return stored_simulation(tmp_path_factory.mktemp("studies"), samples=150, genes=4000)


@pytest.fixture(scope="module")
def undisturbed(studies):
    return bd.fit(studies, **SETTINGS)


def fit_until_killed(studies, output, stage, when):
    arm(stage, kill_this_process, **when)
    bd.fit(studies, output, **SETTINGS)


@pytest.mark.parametrize(
    ("stage", "when"),
    [
        ("Sweep (1)", {"task": 2}),
        ("Sweep (3)", {"task": 2}),
        ("Statistics", {"task": 3}),
        ("Inflation", {"task": 2}),
        ("Sampling", {"task": 5}),
        ("Moving", {"task": 3}),
        ("Tidying up", {}),
    ],
)
@pytest.mark.slow
def test_a_killed_driver(studies, undisturbed, tmp_path, stage, when):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["blast_dask.blast.fitting.fit", "pytest"])
    driver = context.Process(target=fit_until_killed, args=(studies, tmp_path, stage, when))
    driver.start()
    driver.join()
    assert driver.exitcode == -signal.SIGKILL
    if stage != "Tidying up":
        with pytest.raises(bd.StoreError, match="unfinished"):
            bd.open_fit(tmp_path)
    assert_identical(bd.fit(studies, tmp_path, **SETTINGS), undisturbed)
    assert not (tmp_path / "_work").exists()


def arm_worker(stage, when, marker):
    """On a worker: die at this stage, unless another worker has."""

    def die_once():
        with suppress(FileExistsError):
            Path(marker).touch(exist_ok=False)
            kill_this_process()

    arm(stage, die_once, **when)


@pytest.mark.parametrize(
    ("stage", "when"),
    [("Sweep (*)", {"task": 4}), ("Sampling", {"task": 2})],
)
@pytest.mark.slow
def test_a_killed_worker(client, studies, undisturbed, tmp_path, stage, when):
    import cloudpickle

    client.wait_for_workers(2)
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    client.run(arm_worker, stage, when, tmp_path / "killed")
    fit = bd.fit(studies, tmp_path / "fit.zarr", **SETTINGS)
    assert (tmp_path / "killed").exists()
    assert_identical(fit, undisturbed)


@pytest.mark.slow
def test_a_disk_that_fills_at_any_point(studies, undisturbed, tmp_path, monkeypatch):
    # Heartbeats would make the number of writes depend on the clock.
    set_sizes(monkeypatch, heartbeat_seconds=3600)
    with pytest.MonkeyPatch.context() as patch:
        writes = fill_the_disk(np.inf, patch.setattr)
        bd.fit(studies, tmp_path / "whole", **SETTINGS)
    count = len(writes)
    for after in {*range(3), *range(5, count, count // 8), *range(count - 3, count)}:
        output = tmp_path / str(after)
        with pytest.MonkeyPatch.context() as patch:
            fill_the_disk(after, patch.setattr)
            with pytest.raises(OSError, match="No space left"):
                bd.fit(studies, output, **SETTINGS)
        with pytest.raises(bd.StoreError, match="unfinished|no store"):
            bd.open_fit(output)
        assert_identical(bd.fit(studies, output, **SETTINGS), undisturbed)
        assert not list(output.rglob("*.partial"))


def test_finished_stages_and_blocks_are_not_redone(studies, undisturbed, tmp_path):
    interrupted("Sampling", lambda: bd.fit(studies, tmp_path, **SETTINGS), task=7)
    done = len(list(tmp_path.glob("_work/*/scratch/sampling/*")))
    with stages_run() as tasks:
        fit = bd.fit(studies, tmp_path, **SETTINGS)
    assert tasks.keys() == {
        "Sketch keys",
        "Checking the scales",
        "Checking finished work",
        "Sampling",
        "Publishing",
        "Moving",
        "Tidying up",
    }
    assert done >= 6
    assert tasks["Sampling"] == fit["posterior/noise_variance"].data.npartitions - done
    assert_identical(fit, undisturbed)


def test_finished_sweeps_are_not_redone(studies, undisturbed, tmp_path):
    store = CountingStore(LocalStore(studies))
    interrupted("Sweep (4)", lambda: bd.fit(store, tmp_path, **SETTINGS))
    store.sizes.clear()
    assert_identical(bd.fit(store, tmp_path, **SETTINGS), undisturbed)
    # This store cannot say whether it has changed, so one read goes to checking that.
    left = undisturbed["diagnostics"].sizes["sweep"] - 3
    # One of the four slabs is read once more, for the keys of the sketches.
    assert sum(store.sizes) / (450 * 4000 * 4) == pytest.approx(1 + left + 1.25, rel=0.01)


@pytest.mark.parametrize("shape", [WIDE, TALL], ids=["wide", "tall"])
@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize(
    ("stage", "when"),
    [("Whitening", {}), ("Sampling", {"task": 1})],
)
@pytest.mark.slow
def test_whitening_and_copies_resume_too(tmp_path, monkeypatch, shape, solver, stage, when):
    set_sizes(monkeypatch, slab_budgets=[60_000])
    arrays = [
        da.from_array(y, (25, -1) if shape is WIDE else (-1, 30)) for y in small_studies(**shape)
    ]
    settings = {"solver": solver, "whiten": True, "noise": "per-study", "draws": 3}
    interrupted(stage, lambda: bd.fit(arrays, tmp_path, **settings), **when)
    assert_identical(bd.fit(arrays, tmp_path, **settings), bd.fit(arrays, **settings))


def test_other_settings_are_never_resumed(studies, tmp_path):
    interrupted("Sampling", lambda: bd.fit(studies, tmp_path, **SETTINGS), task=5)
    with pytest.raises(bd.StoreError, match=r"unfinished run with other settings or data \(seed\)"):
        bd.fit(studies, tmp_path, **SETTINGS, seed=1)
    fit = bd.fit(studies, tmp_path, **SETTINGS, seed=1, overwrite=True)
    assert_identical(fit, bd.fit(studies, **SETTINGS, seed=1))


@pytest.mark.parametrize("stored", [True, False])
def test_other_data_are_never_resumed(tmp_path, stored):
    def studies(seed):
        arrays = small_studies(**WIDE)
        arrays[2][7, 600] += seed
        return bd.prepare(arrays, tmp_path / "studies", overwrite=True) if stored else arrays

    output = tmp_path / "fit.zarr"
    interrupted("Sampling", lambda: bd.fit(studies(0), output, draws=3), task=2)
    changed = studies(1)
    with pytest.raises(bd.StoreError, match="unfinished run with other data"):
        bd.fit(changed, output, draws=3)
    assert_identical(bd.fit(changed, output, draws=3, overwrite=True), bd.fit(changed, draws=3))


def test_sample_resumes_and_leaves_the_fit_usable_meanwhile(studies, undisturbed, tmp_path):
    bd.fit(studies, tmp_path, **SETTINGS | {"draws": 0})
    interrupted("Sampling", lambda: bd.sample(tmp_path, tmp_path, draws=10), task=4)
    assert "posterior" not in bd.open_fit(tmp_path).load().children
    assert_identical(bd.sample(tmp_path, tmp_path, draws=10), undisturbed)
