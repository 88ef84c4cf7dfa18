import threading

import numpy as np
import pytest
import zarr
from support.faults import interrupted, strike
from support.fits import WIDE, assert_identical, small_studies

import blast_dask as bd

STUDIES = small_studies(**WIDE)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_an_existing_fit_is_kept_unless_overwritten(tmp_path):
    old = bd.fit(STUDIES, tmp_path, draws=2)
    before = contents(tmp_path)
    with pytest.raises(bd.StoreError, match="already exists.*overwrite=True"):
        bd.fit(STUDIES, tmp_path, draws=2)
    assert contents(tmp_path) == before
    (tmp_path / "notes.txt").write_text("mine")
    new = bd.fit(STUDIES[:2], tmp_path, draws=0, overwrite=True)
    assert_identical(new, bd.fit(STUDIES[:2], draws=0))
    assert {path.name for path in tmp_path.iterdir()} == {
        *("zarr.json", "gene", "estimates", "diagnostics", "statistics", "notes.txt")
    }
    with pytest.raises(bd.StoreError, match="replaced.*Open it again"):
        old["estimates/shared_loadings"].compute()


def test_the_old_fit_outlives_a_failed_replacement(tmp_path):
    old = bd.fit(STUDIES, tmp_path, draws=2).compute()
    with pytest.raises(bd.BlastError, match="nan"):
        bd.fit([STUDIES[0] * np.nan], tmp_path, overwrite=True)
    interrupted("Sampling", lambda: bd.fit(STUDIES, tmp_path, draws=3, overwrite=True), task=1)
    assert_identical(bd.open_fit(tmp_path), old)
    assert_identical(bd.fit(STUDIES, tmp_path, draws=3, overwrite=True), bd.fit(STUDIES, draws=3))


@pytest.mark.parametrize("kind", ["folder", "file", "zarr", "studies"])
def test_what_is_not_a_fit_is_never_replaced(tmp_path, kind):
    target = tmp_path / "target"
    if kind == "folder":
        (target / "estimates").mkdir(parents=True)
    elif kind == "file":
        target.write_text("thesis")
    elif kind == "zarr":
        zarr.create_array(target, data=np.ones(3))
    else:
        bd.simulate("small", target)
    before = contents(tmp_path)
    with pytest.raises(bd.StoreError, match="not a fit.*left alone"):
        bd.fit(STUDIES, target, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("output", ["link", "studies.zarr/inside", "."])
def test_the_input_is_never_written_to(tmp_path, output):
    studies = bd.simulate("small", tmp_path / "studies.zarr").studies
    (tmp_path / "link").symlink_to(tmp_path / "studies.zarr")
    before = contents(tmp_path)
    for given in (tmp_path / "studies.zarr", studies.isel(gene=slice(100))):
        with pytest.raises(bd.StoreError, match="overlap|left alone"):
            bd.fit(given, tmp_path / output, overwrite=True)
    assert contents(tmp_path) == before


def test_a_second_run_at_the_same_output_is_refused(tmp_path):
    expected = bd.fit(STUDIES, draws=2)
    sampling_began, refused = threading.Event(), threading.Event()

    def wait_for_the_rival():
        sampling_began.set()
        refused.wait(60)

    def run():
        with strike("Sampling", wait_for_the_rival):
            bd.fit(STUDIES, tmp_path, draws=2)

    first = threading.Thread(target=run)
    first.start()
    try:
        assert sampling_began.wait(60)
        for seed in (0, 1):
            with pytest.raises(bd.StoreError, match="Another run is writing"):
                bd.fit(STUDIES, tmp_path, draws=2, seed=seed, overwrite=True)
        with pytest.raises(bd.StoreError, match="unfinished"):
            bd.open_fit(tmp_path)
    finally:
        refused.set()
        first.join()
    assert_identical(bd.open_fit(tmp_path), expected)


def test_what_a_kill_left_half_written_is_removed(tmp_path):
    name = f"zarr.json.{'0' * 32}.partial"
    (tmp_path / name).write_text("{")

    def leave_one():
        (next(tmp_path.rglob("shared_loadings")) / name).write_text("{")

    with strike("Publishing", leave_one):
        bd.fit(STUDIES, tmp_path, draws=0)
    assert not list(tmp_path.rglob("*.partial"))
