"""Starting real servers on loopback, and comparing what they produce."""

import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xarray as xr
from distributed import Client, LocalCluster

from support.pages import data_of

ROOT = Path(__file__).resolve().parents[2]
# The options of `analyze` for `mixed_cells`.
OF_CELLS = ["--cells", "--group-by=donor", "--traits=kind"]


def free_ports(count):
    """Distinct ports, as all are held until the last is chosen."""
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]


def wait_for(condition, what, seconds=300, pause=0.1):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return found


@contextmanager
def running(command, **options):
    with subprocess.Popen([str(part) for part in command], **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()


def assert_same_fit(found, expected):
    for group in ("estimates", "posterior"):
        for node in expected[group].subtree:
            xr.testing.assert_equal(found[node.path].to_dataset().compute(), node.to_dataset())


def assert_same_analysis(found, expected):
    """Two local folders of `analyze` have the same tables, and reports of the same programs."""
    tables = [
        {file.name: file.read_bytes() for file in (folder / "tables").iterdir()}
        for folder in (found, expected)
    ]
    assert tables[0] == tables[1] != {}
    assert data_of(found / "report.html")["grid"] == data_of(expected / "report.html")["grid"]


@contextmanager
def empty_cluster(**options):
    """The client of a scheduler in this process. Workers that it starts are threads."""
    with (
        LocalCluster(
            **{"n_workers": 0, "threads_per_worker": 1, "memory_limit": None} | options,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def worker(client, folder, setup=""):
    """One more worker process, which runs in `folder` after the Python statements `setup`."""
    code = f"import sys\n{setup}\nfrom distributed.cli.dask_worker import main\nmain()"
    options = ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
    options += ["--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-c", code, client.scheduler.address, *options]
    before = client.nthreads().keys()
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            wait_for(lambda: client.nthreads().keys() - before, "a worker")
            yield process
        finally:
            process.kill()
