"""A run that is interrupted ends, by itself or when repeated, as an undisturbed one does."""

import multiprocessing
import signal
import sys
from contextlib import suppress
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from support.faults import fill_the_disk, interrupt, interrupted, kill_this_process, strike
from support.fits import (
    TALL,
    WIDE,
    CountingStore,
    assert_identical,
    small_studies,
    stored_simulation,
)
from zarr.storage import LocalStore

import blast_dask as bd
from blast_dask.posterior import draws as sampling

SETTINGS = {"solver": "randomized", "draws": 10, "calibration": "mean"}


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    return stored_simulation(tmp_path_factory.mktemp("studies"), samples=150, genes=4000)


@pytest.fixture(scope="module")
def undisturbed(studies):
    return bd.fit(studies, **SETTINGS)


def fit_until_killed(studies, output, place, call):
    strike(place, call, kill_this_process)
    bd.fit(studies, output, **SETTINGS)


@pytest.mark.parametrize(
    ("place", "call"),
    [
        ("solvers.wide.tasks:power", 2),
        ("solvers.wide.tasks:power", 10),
        ("posterior.statistics:gene_statistics", 3),
        ("posterior.inflation:_inflation", 2),
        ("posterior.draws:_draw", 5),
        ("store.location:Location.move_to", 3),
        ("store.transaction:Transaction._clear_work", 2),
    ],
)
@pytest.mark.slow
def test_a_killed_driver(studies, undisturbed, tmp_path, place, call):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["blast_dask.fitting.fit", "pytest"])
    driver = context.Process(target=fit_until_killed, args=(studies, tmp_path, place, call))
    driver.start()
    driver.join()
    assert driver.exitcode == -signal.SIGKILL
    if not place.endswith("_clear_work"):
        with pytest.raises(bd.StoreError, match="unfinished"):
            bd.open_fit(tmp_path)
    assert_identical(bd.fit(studies, tmp_path, **SETTINGS), undisturbed)
    assert not (tmp_path / "_work").exists()


def arm(place, call, marker):
    """On a worker: die at this call, unless another worker has."""

    def die_once():
        with suppress(FileExistsError):
            Path(marker).touch(exist_ok=False)
            kill_this_process()

    strike(place, call, die_once)


@pytest.mark.parametrize(
    ("place", "call"), [("solvers.wide.tasks:add_gram", 4), ("posterior.draws:_draw", 2)]
)
@pytest.mark.slow
def test_a_killed_worker(client, studies, undisturbed, tmp_path, place, call):
    import cloudpickle

    client.wait_for_workers(2)
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    client.run(arm, place, call, tmp_path / "killed")
    fit = bd.fit(studies, tmp_path / "fit.zarr", **SETTINGS)
    assert (tmp_path / "killed").exists()
    assert_identical(fit, undisturbed)


@pytest.mark.slow
def test_a_disk_that_fills_at_any_point(studies, undisturbed, tmp_path, monkeypatch):
    # Heartbeats would make the number of writes depend on the clock.
    monkeypatch.setattr("blast_dask.store.lease.HEARTBEAT_SECONDS", 3600)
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


def test_finished_stages_and_blocks_are_not_redone(studies, undisturbed, tmp_path, monkeypatch):
    interrupted("posterior.draws:_draw", 7, lambda: bd.fit(studies, tmp_path, **SETTINGS))
    done = len(list(tmp_path.glob("_work/*/scratch/sampling/*")))
    blocks, draw = [], sampling._draw
    monkeypatch.setattr(sampling, "_draw", lambda *given: blocks.append(1) or draw(*given))
    for place in (
        "solvers.wide.tasks:power",
        "posterior.statistics:gene_statistics",
        "posterior.estimates:_estimate",
        "posterior.inflation:_inflation",
    ):
        strike(place, 1, interrupt, monkeypatch.setattr)
    fit = bd.fit(studies, tmp_path, **SETTINGS)
    assert done >= 6
    assert len(blocks) == fit["posterior/noise_variance"].data.npartitions - done
    assert_identical(fit, undisturbed)


def test_finished_sweeps_are_not_redone(studies, undisturbed, tmp_path):
    store = CountingStore(LocalStore(studies))
    interrupted("solvers.randomized:_sweep", 4, lambda: bd.fit(store, tmp_path, **SETTINGS))
    store.sizes.clear()
    assert_identical(bd.fit(store, tmp_path, **SETTINGS), undisturbed)
    # This store cannot say whether it has changed, so one read goes to checking that.
    left = undisturbed["diagnostics"].sizes["sweep"] - 3
    assert sum(store.sizes) / (450 * 4000 * 4) == pytest.approx(1 + left + 1, rel=0.01)


@pytest.mark.parametrize("shape", [WIDE, TALL], ids=["wide", "tall"])
@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize(
    ("place", "call"), [("solvers.solve:whitening_from", 1), ("posterior.draws:_draw", 1)]
)
@pytest.mark.slow
def test_whitening_and_copies_resume_too(tmp_path, monkeypatch, shape, solver, place, call):
    monkeypatch.setattr("blast_dask.sweeps.planning._SLAB_BUDGETS", [60_000])
    arrays = [
        da.from_array(y, (25, -1) if shape is WIDE else (-1, 30)) for y in small_studies(**shape)
    ]
    settings = {"solver": solver, "whiten": True, "noise": "per-study", "draws": 3}
    interrupted(place, call, lambda: bd.fit(arrays, tmp_path, **settings))
    assert_identical(bd.fit(arrays, tmp_path, **settings), bd.fit(arrays, **settings))


def test_other_settings_are_never_resumed(studies, tmp_path):
    interrupted("posterior.draws:_draw", 5, lambda: bd.fit(studies, tmp_path, **SETTINGS))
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
    interrupted("posterior.draws:_draw", 2, lambda: bd.fit(studies(0), output, draws=3))
    changed = studies(1)
    with pytest.raises(bd.StoreError, match="unfinished run with other data"):
        bd.fit(changed, output, draws=3)
    assert_identical(bd.fit(changed, output, draws=3, overwrite=True), bd.fit(changed, draws=3))


def test_sample_resumes_and_leaves_the_fit_usable_meanwhile(studies, undisturbed, tmp_path):
    bd.fit(studies, tmp_path, **SETTINGS | {"draws": 0})
    interrupted("posterior.draws:_draw", 4, lambda: bd.sample(tmp_path, tmp_path, draws=10))
    assert "posterior" not in bd.open_fit(tmp_path).load().children
    assert_identical(bd.sample(tmp_path, tmp_path, draws=10), undisturbed)
