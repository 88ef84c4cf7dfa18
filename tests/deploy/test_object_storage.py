"""Stores behind fsspec URLs: S3 by a moto server on loopback, and memory://."""

import json
import logging
import uuid

import boto3
import numpy as np
import pytest
from moto.server import ThreadedMotoServer
from support.deployment import assert_same_fit
from zarr.storage import MemoryStore

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.store.transaction import Transaction

SECRET = "not-for-any-log"


@pytest.fixture(scope="module")
def options():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("AWS_ACCESS_KEY_ID", "test")
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        yield {"key": "test", "secret": SECRET, "endpoint_url": endpoint}
        server.stop()


@pytest.fixture
def bucket(options):
    name = uuid.uuid4().hex
    boto3.client("s3", endpoint_url=options["endpoint_url"]).create_bucket(Bucket=name)
    return f"s3://{name}"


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


def test_interrupted_overwrite_keeps_the_old_and_resumes(
    options, bucket, studies, local_fit, monkeypatch
):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    data, url = bd.open_studies(studies), f"{bucket}/fit"
    bd.fit(data, url, draws=0, storage_options=options)
    with monkeypatch.context() as patch:
        patch.setattr(Transaction, "publish", interrupt)
        with pytest.raises(KeyboardInterrupt):
            bd.fit(data, url, overwrite=True, storage_options=options)
    assert "posterior" not in bd.open_fit(url, storage_options=options)
    assert_same_fit(bd.fit(data, url, overwrite=True, storage_options=options), local_fit)


def test_prepare_from_and_to_a_bucket(options, bucket, tmp_path):
    values = np.arange(600.0).reshape(20, 30)
    np.save(tmp_path / "a.npy", values)
    s3 = boto3.client("s3", endpoint_url=options["endpoint_url"])
    s3.upload_file(str(tmp_path / "a.npy"), bucket.removeprefix("s3://"), "a.npy")
    sources = dict.fromkeys("ab", f"{bucket}/a.npy")
    found = bd.prepare(sources, f"{bucket}/studies", storage_options=options)
    (stored,) = found["a"].data_vars.values()
    np.testing.assert_array_equal(stored, values)


@pytest.mark.parametrize("store", [MemoryStore(), "memory://fit.zarr"])
def test_memory_on_threads(studies, local_fit, store):
    assert_same_fit(bd.fit(bd.open_studies(studies), store), local_fit)
