"""The same command again: on other workers, on its finished output, and what a job is told."""

from itertools import takewhile

import numpy as np
import pytest
from support.faults import interrupt, interrupted, stages_run, strike
from support.fits import WIDE, assert_identical, small_studies

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.engine.graphs.resources import Resources

LARGE = 8e9


def with_workers_of(monkeypatch, memory):
    resources = Resources(True, 1, int(memory))
    monkeypatch.setattr("blast_dask.engine.runs.planning.current_resources", lambda: resources)


@pytest.fixture(scope="module")
def larger(tmp_path_factory):
    path = tmp_path_factory.mktemp("larger")
    return bd.simulate("small", path, studies=4, samples=500, genes=4000).studies


@pytest.fixture
def small(larger, tmp_path, monkeypatch):
    """A memory limit just too low for the plan that large workers get."""
    with_workers_of(monkeypatch, LARGE)
    return bd.plan(larger, tmp_path, draws=0).worker_memory / 0.8 - 1000


def test_a_run_goes_on_with_its_plan_on_larger_workers(larger, small, tmp_path, monkeypatch):
    def run(name):
        return bd.fit(larger, tmp_path / name, draws=0)

    with_workers_of(monkeypatch, small)
    with stages_run() as tasks:
        expected = run("unbroken")
    solving = set(takewhile("Sketch keys".__ne__, tasks))
    assert solving
    interrupted("Statistics", lambda: run("resumed"))
    with_workers_of(monkeypatch, LARGE)
    with stages_run() as tasks:
        assert_identical(run("resumed"), expected)
    assert "Statistics" in tasks
    assert not tasks.keys() & solving


@pytest.mark.slow
def test_workers_too_small_for_the_plan_leave_the_work_alone(larger, small, tmp_path, monkeypatch):
    interrupted("Statistics", lambda: bd.fit(larger, tmp_path, draws=0))
    work = set(tmp_path.rglob("*"))
    with_workers_of(monkeypatch, small)
    with pytest.raises(bd.BlastError, match=r"blocks that it began with.*MB.*overwrite=True"):
        bd.fit(larger, tmp_path, draws=0)
    assert set(tmp_path.rglob("*")) == work
    assert bd.fit(larger, tmp_path, draws=0, overwrite=True).attrs["complete"]


@pytest.fixture
def command(tmp_path):
    """A finished fit's command."""
    bd.prepare(small_studies(**WIDE), tmp_path / "studies")
    command = ["fit", str(tmp_path / "studies"), "-o", str(tmp_path / "fit"), "--draws=2"]
    assert main(command) == 0
    return command


def test_the_same_command_succeeds_without_writing(command, tmp_path, capsys):
    written = bd.open_fit(tmp_path / "fit").attrs["id"]
    assert main(command) == 1
    for more in ([], ["--overwrite"]):
        assert main([*command, "--skip-finished", *more]) == 0
        assert "already finished" in capsys.readouterr().err
    assert bd.open_fit(tmp_path / "fit").attrs["id"] == written
    assert not (tmp_path / "fit/_work").exists()
    with pytest.raises(bd.StoreError, match="already exists"):
        bd.fit(tmp_path / "studies", tmp_path / "fit", draws=2)


@pytest.mark.parametrize("other", ["settings", "inputs", "draws", "damage"])
def test_another_output_is_not_taken_for_finished(command, tmp_path, capsys, other):
    if other == "settings":
        command.append("--seed=1")
    elif other == "inputs":
        bd.prepare(small_studies(**WIDE, seed=2), tmp_path / "studies", overwrite=True)
    elif other == "draws":
        bd.sample(tmp_path / "fit", tmp_path / "fit", draws=3, overwrite=True)
    else:
        (tmp_path / "fit/posterior/shared_loadings/c/0/0/0/0").write_bytes(b"")
    assert main([*command, "--skip-finished"]) == 1
    assert ("is damaged" if other == "damage" else "not known to come") in capsys.readouterr().err
    assert main([*command, "--skip-finished", "--overwrite"]) == 0
    expected = bd.fit(tmp_path / "studies", draws=2, seed=int(other == "settings"))
    assert_identical(bd.open_fit(tmp_path / "fit"), expected)


def test_a_fit_of_raw_files_is_finished_until_they_change(tmp_path):
    files = [str(tmp_path / f"{name}.npy") for name in "abc"]
    for file, values in zip(files, small_studies(**WIDE), strict=True):
        np.save(file, values)
    command = ["fit", *files, "-o", str(tmp_path / "fit.zarr"), "--draws=0", "--skip-finished"]
    assert [main(command), main(command)] == [0, 0]
    np.save(files[0], small_studies(**WIDE, seed=2)[0])
    assert main(command) == 1


def test_a_job_can_tell_a_fault_from_bad_input(command):
    assert main([*command, "--overwrite", "--tau=7"]) == 1
    with strike("*", interrupt):
        assert main([*command, "--overwrite"]) == 75
