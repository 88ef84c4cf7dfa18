"""The commands, killed with all their workers at seeded random points, and run again on others."""

import asyncio
import multiprocessing
import os
import signal
import sys
import time
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from distributed import Worker
from support.deployment import empty_cluster, wait_for
from support.fits import small_studies
from support.mixtures import mixed_cells

import blast_dask as bd
from blast_dask.cli import main

pytestmark = pytest.mark.slow

KILLS_OF_EACH = 10
SMALL, LARGE = "600MB", "1GB"
OPENERS = {"prepare": "open_studies", "fit": "open_fit", "programs": "open_programs"}


class Workers(NamedTuple):
    count: int
    memory: str


class Ending(NamedTuple):
    status: int
    log: str
    new_files: int


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    studies = small_studies([500] * 5, 5000, 3, [2] * 5)
    bd.prepare(studies, folder / "studies.zarr")
    tables = [folder / f"table_{number}.tsv" for number in range(len(studies))]
    for file, values in zip(tables, studies, strict=True):
        table = pd.DataFrame(values[:60, :2000].T).add_prefix("sample").add_prefix("gene", axis=0)
        table.to_csv(file, sep="\t", index_label="gene")
    return {
        "prepare": [*tables, "--rank-normal"],
        "fit": [folder / "studies.zarr", "--draws=20", "--whiten"],
        "programs": [folder / "studies.zarr"],
    }


def work(address, memory):
    async def serve():
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        async with Worker(address, nthreads=1, memory_limit=memory, **loopback) as worker:
            await worker.finished()

    asyncio.run(serve())


def drive(command, log):
    with log.open("w") as file, redirect_stdout(file), redirect_stderr(file):
        status = main(command)
    sys.exit(status)


def files_in(folder):
    paths = (os.path.join(root, name) for root, _, names in os.walk(folder) for name in names)
    return {path for path in paths if not path.endswith(".partial") and "lease.json" not in path}


def attempt(client, command, output, workers, kill_after=np.inf):
    """Run a command on new workers, until it ends or so many new files are in its output."""
    context, address = multiprocessing.get_context("forkserver"), client.scheduler.address
    # Forked with the imports done, which would otherwise take most of the time.
    context.set_forkserver_preload(["blast_dask.workflow.analyze", "distributed", "pytest"])
    log, before, new = output.with_suffix(".log"), files_in(output), set()
    command = [*map(str, command), f"--output={output}", f"--scheduler={address}"]
    with ExitStack() as stack:

        def start(function, *arguments):
            process = context.Process(target=function, args=arguments)
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
            return process

        for _ in range(workers.count):
            start(work, address, workers.memory)
        driver = start(drive, [*command, "--skip-finished"], log)
        deadline = time.monotonic() + 600
        while driver.is_alive() and len(new) < kill_after:
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.01)
            new |= files_in(output) - before
    wait_for(lambda: not client.nthreads(), "the workers to be missed")
    return Ending(driver.exitcode, log.read_text(), len(new))


@pytest.mark.parametrize("name", OPENERS)
def test_ten_kills_end_in_the_results_of_an_unbroken_run(arguments, tmp_path, name):
    command, random = [name, *arguments[name]], np.random.default_rng(list(name.encode()))

    def result(output):
        return getattr(bd, OPENERS[name])(output).load(scheduler="synchronous")

    with empty_cluster() as client:
        # The workers' memory decides the plan, and the plan the last digits.
        unbroken = []
        for memory in (SMALL, LARGE):
            whole = attempt(client, command, tmp_path / memory, Workers(1, memory))
            assert whole.status == 0, whole.log
            unbroken.append(result(tmp_path / memory))
        assert name != "fit" or not unbroken[0].equals(unbroken[1])

        kills = runs = 0
        while kills < KILLS_OF_EACH:
            runs += 1
            output, status, workers, memories = tmp_path / f"run{runs}", None, None, (SMALL, LARGE)
            while status != 0:
                others = [Workers(n, m) for n in (1, 2, 3) for m in memories if (n, m) != workers]
                workers = others[random.integers(len(others))]
                point = random.integers(1, whole.new_files) if kills < KILLS_OF_EACH else np.inf
                status, log, _ = attempt(client, command, output, workers, point)
                print(f"Run {runs} on {workers}, to be killed at file {point}: status {status}")
                kills += status == -signal.SIGKILL
                if workers.memory == SMALL and "blocks that it began with" in log:
                    memories = (LARGE,)
                else:
                    assert status in (0, -signal.SIGKILL), log
            assert any(map(result(output).equals, unbroken))


def test_thirty_kills_of_an_analysis_of_cells(tmp_path):
    mixed_cells().write_h5ad(tmp_path / "cells.h5ad")
    command = ["analyze", tmp_path / "cells.h5ad", "--cells", "--group-by=donor", "--traits=kind"]
    random, workers = np.random.default_rng(0), Workers(2, LARGE)

    def result(output):
        tables = {path.name: path.read_bytes() for path in (output / "tables").iterdir()}
        assert not list(output.rglob("*.partial"))
        assert (output / "report.html").read_text().rstrip().endswith("</html>")
        return tables, bd.open_programs(output / "programs.zarr").load(scheduler="synchronous")

    with empty_cluster() as client:
        whole = attempt(client, command, tmp_path / "whole", workers)
        assert whole.status == 0, whole.log
        tables, programs = result(tmp_path / "whole")
        kills = runs = 0
        while kills < 30:
            runs += 1
            output, status = tmp_path / f"run{runs}", None
            while status != 0:
                point = random.integers(1, whole.new_files // 2) if kills < 30 else np.inf
                status, log, _ = attempt(client, command, output, workers, point)
                assert status in (0, -signal.SIGKILL), log
                kills += status == -signal.SIGKILL
            assert result(output)[0] == tables
            assert result(output)[1].equals(programs)
