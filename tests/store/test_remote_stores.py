"""Stores behind fsspec, on its memory://. tests/deploy has the same on S3."""

import uuid

import fsspec
import pytest
import xarray as xr
import zarr
from support.faults import interrupted, stages_run
from support.fits import assert_identical, small_studies
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.store import buckets

STUDIES = small_studies([40, 45], 200, 1, [1, 1])
FILES = fsspec.filesystem("memory")


@pytest.fixture
def folder():
    folder = f"memory://{uuid.uuid4().hex}"
    yield folder
    for file in FILES.find(folder):
        FILES.rm_file(file)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    path = tmp_path_factory.mktemp("local")
    bd.fit(STUDIES, path, draws=2)
    return path


@pytest.fixture
def url(local, folder):
    for file in filter(lambda path: path.is_file(), local.rglob("*")):
        FILES.pipe_file(f"{folder}/fit1.zarr/{file.relative_to(local)}", file.read_bytes())
    return f"{folder}/fit1.zarr"


def test_labels_that_tasks_store_are_all_there(local, folder, monkeypatch, tmp_path):
    set_sizes(monkeypatch, arrays_in_a_task=2)
    for place in (f"{folder}/fit.zarr", tmp_path):
        with stages_run() as tasks:
            bd.fit(STUDIES, place, draws=2)
        assert tasks["Storing"] > 2
        assert_identical(bd.open_fit(place), bd.open_fit(local))


def test_a_path_is_never_a_pattern(local, folder, url):
    name, before = "fit[1].zarr", FILES.find(url)
    bd.fit(STUDIES, f"{folder}/{name}", draws=1)
    fit = bd.fit(STUDIES, f"{folder}/{name}", draws=2, overwrite=True)
    assert FILES.find(url) == before
    assert len(FILES.find(f"{folder}/{name}")) == len(before)
    assert_identical(fit, bd.open_fit(local))


@pytest.mark.parametrize("index", ["whole", "absent", "damaged"])
def test_a_store_opens_the_same_with_or_without_its_index(local, url, index):
    for file in (f"{url}/{host}/index.json.gz" for host in ("gene", "posterior/chain")):
        if index == "absent":
            FILES.rm_file(file)
        elif index == "damaged":
            FILES.pipe_file(file, FILES.cat_file(file)[:-20])
    xr.testing.assert_identical(bd.open_fit(url).load(), bd.open_fit(local).load())


@pytest.mark.parametrize("lost", [True, False], ids=["lost", "damaged"])
@pytest.mark.parametrize(
    "key",
    [
        "gene/c/0",
        "diagnostics/jic/c/0/0",
        "diagnostics/solver_converged/zarr.json",
        "estimates/study_2/obs/c/0",
        "estimates/study_1/center/zarr.json",
        "posterior/shared_loadings/c/0/0/0/0",
    ],
)
def test_the_index_hides_no_harm(url, key, lost):
    FILES.rm_file(f"{url}/{key}") if lost else FILES.pipe_file(f"{url}/{key}", b"garbage")
    with pytest.raises(bd.StoreError, match=f"damaged at {key.split('/c/')[0]}"):
        bd.open_fit(url).load()


def test_labels_that_were_edited_since_are_not_passed_over(url):
    zarr.open_array(f"{url}/gene")[0] = "renamed"
    with pytest.raises(bd.StoreError, match="has changed.*delete the file index.json.gz"):
        bd.open_fit(url)["estimates/noise_variance"].load()
    FILES.rm_file(f"{url}/gene/index.json.gz")
    assert bd.open_fit(url).load()["gene"][0] == "renamed"


@pytest.mark.parametrize(
    ("stage", "when"),
    [
        ("Removing", {"task": 2}),
        ("Copying within a bucket", {"task": 5}),
        ("Unpacking the index", {}),
    ],
)
@pytest.mark.slow
def test_an_interrupted_replacement_is_finished_by_the_next_run(url, stage, when):
    def run():
        return bd.fit(STUDIES, url, draws=3, overwrite=True)

    interrupted(stage, run, **when)
    with pytest.raises(bd.StoreError, match="unfinished"):
        bd.open_fit(url)
    assert_identical(run(), bd.fit(STUDIES, draws=3))
    assert not FILES.find(f"{url}/_work")


@pytest.mark.parametrize("key", ["ETag", "etag"])
@pytest.mark.slow
def test_a_finished_run_is_skipped_however_a_bucket_spells_its_versions(folder, key, monkeypatch):
    def tagged(system, path):
        found = listed(system, path)
        return {k: v | {key: hash(FILES.cat_file(v["name"]))} for k, v in found.items()}

    listed = buckets.files_under
    monkeypatch.setattr(buckets, "files_under", tagged)
    bd.simulate("small", f"{folder}/s", samples=30, genes=40)
    words = ["fit", f"{folder}/s", "-o", f"{folder}/fit", "--draws=0", "--skip-finished"]
    assert main(words) == 0
    with stages_run() as tasks:
        assert main(words) == 0
    assert "Estimates" not in tasks
