"""Stores behind fsspec URLs: S3 by a moto server on loopback, and memory://."""

import json
import logging
import os
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import s3fs
import xarray as xr
from support.buckets import SECRET, s3_server
from support.deployment import OF_CELLS, assert_same_analysis, assert_same_fit
from support.faults import strike
from support.fits import small_studies
from zarr.storage import MemoryStore

import blast_dask as bd
from blast_dask import _compat
from blast_dask.cli import main

PATTERNS = ["fit[1].zarr", "fit*.zarr", "fit?.zarr"]


@pytest.fixture(scope="module")
def server():
    with s3_server() as started:
        yield started


@pytest.fixture
def options(server):
    return {"key": "test", "secret": SECRET, "endpoint_url": server.endpoint}


@pytest.fixture
def bucket(server):
    return server.new_bucket()


def test_commands_on_workers(options, bucket, local_fit, capsys, caplog):
    caplog.set_level(logging.DEBUG, "blast_dask")
    given = ["--storage-options", json.dumps(options)]
    sizes = ["--design=small", "--studies=2", "--samples=60", "--genes=300"]
    assert main(["simulate", "-o", f"{bucket}/studies", *sizes, *given]) == 0
    assert main(["fit", f"{bucket}/studies", "-o", f"{bucket}/fit", "--workers=2", *given]) == 0
    assert main(["summary", f"{bucket}/fit", *given]) == 0
    fit = bd.open_fit(f"{bucket}/fit", storage_options=options)
    assert_same_fit(fit, local_fit)
    attrs = [node.attrs for node in fit.subtree]
    assert SECRET not in f"{attrs} {capsys.readouterr()} {caplog.text}"


def test_cells_and_new_scores_in_a_bucket(
    server, options, bucket, cells, local_cell_analysis, tmp_path, capsys
):
    given, results = ["--storage-options", json.dumps(options)], f"{bucket}/results"
    analyze = ["analyze", str(cells / "cells.h5ad"), *OF_CELLS, "-o", results, *given]
    assert main([*analyze, "--workers=2"]) == main(analyze) == 0
    assert "programs.zarr is up to date" in "".join(capsys.readouterr())
    assert_same_analysis(server.download(results, tmp_path / "results"), local_cell_analysis)
    stores, new = ["programs.zarr", "studies.zarr"], f"{bucket}/new"
    score = ["score", *(f"{results}/{name}" for name in stores), "--store", new, *given]
    assert main([*score, "-o", str(tmp_path / "new"), "--workers=2"]) == 0
    expected = bd.score(*(local_cell_analysis / name for name in stores))
    xr.testing.assert_equal(bd.open_scores(new, storage_options=options), expected)


def test_interrupted_overwrite_keeps_the_old_and_resumes(options, bucket, studies, local_fit):
    def interrupt():
        raise KeyboardInterrupt

    data, url = bd.open_studies(studies), f"{bucket}/fit"
    bd.fit(data, url, draws=0, storage_options=options)
    with strike("Publishing", interrupt), pytest.raises(KeyboardInterrupt):
        bd.fit(data, url, overwrite=True, storage_options=options)
    assert "posterior" not in bd.open_fit(url, storage_options=options)
    assert_same_fit(bd.fit(data, url, overwrite=True, storage_options=options), local_fit)


def test_prepare_from_and_to_a_bucket(server, options, bucket, tmp_path):
    arrays = dict(zip("abc", small_studies([20, 20, 20], 30), strict=True))
    for name, values in arrays.items():
        np.save(tmp_path / f"{name}.npy", values)
    server.upload(tmp_path, bucket)
    sources = {name: f"{bucket}/{name}.npy" for name in arrays}
    found = bd.prepare(sources, f"{bucket}/studies", storage_options=options)
    np.testing.assert_array_equal(found["a/expression"], arrays["a"])


@pytest.mark.parametrize("store", [MemoryStore(), "memory://fit.zarr"])
def test_memory_on_threads(studies, local_fit, store):
    assert_same_fit(bd.fit(bd.open_studies(studies), store), local_fit)


@pytest.mark.parametrize("name", PATTERNS)
def test_a_path_is_never_a_pattern(server, bucket, studies, local_fit, name):
    server.upload(studies.with_name("fit.zarr"), f"{bucket}/fit1.zarr")
    before = server.contents(f"{bucket}/fit1.zarr")
    bd.fit(studies, f"{bucket}/{name}", draws=2)
    assert_same_fit(bd.fit(studies, f"{bucket}/{name}", overwrite=True), local_fit)
    assert server.contents(f"{bucket}/fit1.zarr") == before
    assert server.contents(f"{bucket}/{name}").keys() == before.keys()


def test_a_study_name_is_never_a_pattern(server, bucket):
    arrays = small_studies([20, 20, 20], 30)
    bd.prepare(dict(zip(["a[1]", "b", "c"], arrays, strict=True)), f"{bucket}/studies")
    server.client.put_object(Bucket=bucket.removeprefix("s3://"), Key="studies/a1", Body=b"mine")
    found = bd.prepare({"b": arrays[1], "c*": arrays[2]}, f"{bucket}/studies", overwrite=True)
    np.testing.assert_array_equal(found["c*/expression"], arrays[2])
    names = {key.partition("/")[0] for key in server.contents(f"{bucket}/studies")}
    assert names == {"zarr.json", "gene", "b", "c*", "a1"}


KILLED_FIT = """\
import os, sys, blast_dask as bd
from blast_dask.store.transactions.transaction import Transaction
Transaction.publish = lambda *_: os._exit(9)
bd.fit(*sys.argv[1:3], seed=int(sys.argv[3]))
"""


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_server_that_does_not_say_which_condition_failed(
    server, bucket, studies, local_fit, monkeypatch, overwrite
):
    monkeypatch.setattr(server, "names_conditions", False)
    command = [sys.executable, "-c", KILLED_FIT, studies, f"{bucket}/fit", str(int(overwrite))]
    assert subprocess.run(command).returncode == 9
    refused = server.refusals
    assert_same_fit(bd.fit(studies, f"{bucket}/fit", overwrite=overwrite), local_fit)
    assert server.refusals > refused


@pytest.mark.parametrize("count", [2, 12])
def test_opening_takes_a_few_requests_whatever_the_studies(server, bucket, tmp_path, count):
    arrays = small_studies([30] * count, 80, specific_ranks=[1] * count)
    lines = {"line": ("obs", ["é", "b"] * 15)}
    labelled = [xr.DataArray(array, lines, ("obs", "gene")) for array in arrays]
    studies = bd.prepare(labelled, tmp_path / "studies")
    expected = bd.fit(studies, tmp_path / "fit", draws=2).load()
    server.upload(tmp_path, bucket)
    with server.counting() as requests:
        fit = bd.open_fit(f"{bucket}/fit")
    assert len(requests) == 3
    xr.testing.assert_identical(fit.load(), expected)
    with server.counting() as requests:
        bd.open_studies(f"{bucket}/studies")
    assert len(requests) == 2


def test_a_small_fit_takes_few_requests(server, bucket, tmp_path):
    bd.simulate("small", f"{bucket}/studies")
    with server.counting() as requests:
        bd.fit(f"{bucket}/studies", f"{bucket}/fit")
    # The heartbeat's requests follow the clock.
    requests = [request for request in requests if "lease.json" not in request]
    assert len(requests) < 2.5 * len(server.contents(f"{bucket}/fit"))


def test_a_bucket_gets_the_same_objects_as_a_disk(server, bucket, studies, local_fit):
    bd.sample(bd.fit(studies, f"{bucket}/fit", draws=0), f"{bucket}/fit")
    plain = xr.open_datatree(f"{bucket}/fit", engine="zarr", consolidated=False)
    assert_same_fit(plain, local_fit)
    folder = studies.with_name("fit.zarr")
    files = {str(file.relative_to(folder)) for file in folder.rglob("*") if file.is_file()}
    assert server.contents(f"{bucket}/fit").keys() == files
    with server.counting() as requests:
        fit = bd.open_fit(f"{bucket}/fit")
    assert len(requests) == 3
    assert_same_fit(fit, local_fit)


class Reticent(SimpleHTTPRequestHandler):
    """Like a public bucket that may not be listed: what is not a file is forbidden."""

    def send_head(self):
        if os.path.isfile(self.translate_path(self.path)):
            return super().send_head()
        return self.send_error(403)

    def log_message(self, *_):
        pass


def test_stores_without_an_index_on_a_server_that_lists_nothing(studies, local_fit, tmp_path):
    ignore = shutil.ignore_patterns("index.json.gz")
    folder = shutil.copytree(studies.parent, tmp_path / "served", ignore=ignore)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Reticent, directory=folder)) as web:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{web.server_port}"
        try:
            assert_same_fit(bd.open_fit(f"{url}/fit.zarr"), local_fit)
            assert_same_fit(bd.fit(f"{url}/studies.zarr", tmp_path / "fit.zarr"), local_fit)
        finally:
            web.shutdown()


def test_s3fs_has_its_quicker_requests():
    system = s3fs.S3FileSystem(anon=True)
    assert _compat.s3_delete(system) is not None
    assert _compat.server_copy(system, is_small=True) != _compat.server_copy(system, is_small=False)


def test_a_study_that_the_bucket_will_not_delete_is_not_taken_for_gone(
    server, options, bucket, monkeypatch
):
    write = partial(bd.simulate, "small", f"{bucket}/s", genes=30, storage_options=options)
    write(studies=3)
    monkeypatch.setattr(server, "keeps", b"s/study_3/")
    with pytest.raises(PermissionError, match="refused to delete .*study_3"):
        write(studies=2, overwrite=True)
    monkeypatch.undo()
    write(studies=2, overwrite=True)
    assert not server.contents(f"{bucket}/s/study_3")


@pytest.mark.parametrize("call", [partial(bd.simulate, "small"), bd.open_studies])
def test_a_bucket_that_does_not_exist_is_named(options, call):
    with pytest.raises(bd.StoreError, match="s3://no-such-bucket"):
        call("s3://no-such-bucket/s", storage_options=options)
