"""Clusters that have no worker to spare."""

import threading

import dask
import numpy as np
import pytest
from support.deployment import empty_cluster, wait_for
from support.fits import WIDE, assert_identical, small_studies
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.engine.graphs.execution import Executor

STUDIES = small_studies(**WIDE)


def test_large_arguments_make_an_adaptive_cluster_start_a_worker():
    with empty_cluster() as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=20)
        assert Executor().map("sum", np.sum, [()], np.ones(2**20)) == [2**20]


def test_the_plan_waits_for_a_worker_and_says_so(monkeypatch, caplog):
    set_sizes(monkeypatch, first_notice_seconds=0.05)
    # The worker is a thread of this process, whose memory it must not mind.
    limits = {f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause")}
    with dask.config.set(limits), empty_cluster(memory_limit="50MB") as client:

        def start_worker():
            wait_for(lambda: "Waiting for workers" in caplog.text, "a notice", 60)
            client.cluster.scale(1)

        threading.Thread(target=start_worker, daemon=True).start()
        with pytest.raises(bd.BlastError, match="raise the workers' memory limit"):
            bd.fit(STUDIES)


def test_a_fit_inside_a_task_lets_go_of_the_only_thread(tmp_path):
    with empty_cluster(n_workers=1) as client:
        task = client.submit(lambda: bool(bd.fit(small_studies(**WIDE), tmp_path, draws=2)))
        assert task.result(timeout=120)
    assert_identical(bd.open_fit(tmp_path), bd.fit(STUDIES, draws=2))
