"""A crash of the machine may spoil any file that was not flushed, but gives no wrong number."""

import os
import shutil
from pathlib import Path

import pytest
import xarray as xr
from support.faults import interrupted
from support.fits import assert_identical, small_studies
from support.sizes import set_sizes

import blast_dask as bd

STUDIES = small_studies([40, 45], 200, 1, [1, 1])

# What file systems leave of a file whose name, length or blocks had not reached the disk.
HARMS = {
    "lost": lambda data: None,
    "empty": lambda data: b"",
    "zeroed": lambda data: bytes(len(data)),
    "cut short": lambda data: data[: len(data) // 2],
    "end zeroed": lambda data: data[: len(data) // 2].ljust(len(data), b"\0"),
}


def files_in(folder):
    return sorted(file for file in folder.rglob("*") if file.is_file())


def spoil(file, harm):
    data = HARMS[harm](file.read_bytes())
    file.unlink() if data is None else file.write_bytes(data)


@pytest.mark.parametrize(
    "harm",
    [harm if harm == "zeroed" else pytest.param(harm, marks=pytest.mark.slow) for harm in HARMS],
)
def test_any_spoilt_file_of_a_finished_store_is_an_error_or_not_needed(tmp_path, harm):
    expected = bd.fit(STUDIES[:1], tmp_path, draws=2).load()
    not_needed = []
    for file in files_in(tmp_path):
        whole = file.read_bytes()
        spoil(file, harm)
        try:
            found = bd.open_fit(tmp_path).load(scheduler="synchronous")
        except bd.StoreError:
            pass
        else:
            xr.testing.assert_identical(found, expected)
            not_needed.append(file)
        file.write_bytes(whole)
    assert not [file for file in not_needed if "c" in file.relative_to(tmp_path).parts]


@pytest.mark.parametrize("harm", ["lost", "zeroed"])
def test_blocks_that_a_crash_spoilt_are_done_again(tmp_path, harm):
    interrupted("Publishing", lambda: bd.fit(STUDIES, tmp_path, draws=2))
    (staged,) = tmp_path.glob("_work/*/store")
    for file in files_in(staged):
        spoil(file, harm)
    assert_identical(bd.fit(STUDIES, tmp_path, draws=2), bd.fit(STUDIES, draws=2))


@pytest.mark.slow
def test_any_spoilt_file_of_unfinished_work_is_made_good(tmp_path):
    start, output = tmp_path / "start", tmp_path / "fit.zarr"
    settings = {"draws": 2, "solver": "randomized", "calibration": "mean"}
    expected = bd.fit(STUDIES, **settings)
    interrupted("Publishing", lambda: bd.fit(STUDIES, start, **settings))
    for file in (file for file in files_in(start / "_work") if "store" not in file.parts):
        for harm in ("lost", "zeroed"):
            shutil.copytree(start, output)
            spoil(output / file.relative_to(start), harm)
            assert_identical(bd.fit(STUDIES, output, **settings), expected)
            shutil.rmtree(output)


def test_a_spoilt_copy_is_dropped_so_that_the_next_run_succeeds(tmp_path, monkeypatch):
    set_sizes(monkeypatch, slab_budgets=[20_000])
    studies = bd.prepare(STUDIES, tmp_path / "studies")

    def run():
        return bd.fit(studies, tmp_path / "fit.zarr", draws=0)

    interrupted("Statistics", run)
    spoil(next(tmp_path.glob("fit.zarr/_work/*/scratch/copies/0/c/0/0")), "zeroed")
    with pytest.raises(bd.StoreError, match="unfinished work .* was damaged.*same command again"):
        run()
    assert_identical(run(), bd.fit(studies, draws=0))


@pytest.mark.parametrize("replaced", ["the fit", "the draws"])
def test_a_replacement_is_on_the_disk_before_the_old_store_goes(tmp_path, monkeypatch, replaced):
    bd.fit(STUDIES, tmp_path, draws=2)
    events = []

    def record(owner, name, event):
        original = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *given: events.append(event(*given)) or original(*given)
        )

    record(os, "fsync", lambda descriptor: os.fstat(descriptor).st_ino)
    record(shutil, "rmtree", lambda path: "remove" if path.parent == tmp_path else None)
    record(Path, "rename", lambda *_: "move")
    record(Path, "replace", lambda _, to: "mark" if to == tmp_path / "zarr.json" else None)
    if replaced == "the fit":
        bd.fit(STUDIES, tmp_path, draws=3, overwrite=True)
    else:
        bd.sample(tmp_path, tmp_path, draws=3, overwrite=True)

    def flushed_between(first, last):
        return set(events[first:last])

    unfinished, complete = (at for at, event in enumerate(events) if event == "mark")
    removals, moves = (
        [at for at, e in enumerate(events) if e == kind] for kind in ("remove", "move")
    )
    new = [p for p in tmp_path.glob("*/**/*") if replaced == "the fit" or "posterior" in p.parts]
    assert {path.stat().st_ino for path in new} <= flushed_between(0, unfinished)
    root = tmp_path.stat().st_ino
    assert root in flushed_between(unfinished, removals[0])
    assert root in flushed_between(removals[-1], moves[0])
    assert root in flushed_between(moves[-1], complete)
    assert (tmp_path / "zarr.json").stat().st_ino in flushed_between(moves[-1], complete)
