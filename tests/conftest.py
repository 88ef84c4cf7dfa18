import gc
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import blast_dask as bd

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
    # A module that loaded on first use, while a test had a name patched, would keep the patch.
    for name in bd.__all__:
        getattr(bd, name)
    # The collector would otherwise go through all the libraries' objects again and again.
    gc.freeze()
    gc.set_threshold(20_000)


def set_blas_threads(count):
    """From a thread that ends, since threadpoolctl obeys only the one that last set a limit."""
    import scipy.linalg  # noqa: F401

    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, count, "blas").result()


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Test processes run side by side, where spinning BLAS threads slow all of them."""
    set_blas_threads(1)


@pytest.fixture
def three_blas_threads():
    set_blas_threads(3)
    yield
    set_blas_threads(1)


@pytest.fixture
def compiled(monkeypatch):
    """Requires the compiled loops, and has them take any counts, even those they are slow on."""
    for name in ("model._ziggurat", "inputs.matrices._sparse_rows"):
        pytest.importorskip(f"blast_dask.{name}", reason="the install found no C compiler")
    monkeypatch.setattr("blast_dask.inputs.matrices.sparse_rows._MOST_UNTABLED", 1)


@pytest.fixture
def drop_compiled(monkeypatch):
    """A function that makes the package run as it does where it was installed with no compiler."""

    def drop():
        for name in ("model.normals", "model.centred", "inputs.matrices.sparse_rows"):
            monkeypatch.setattr(f"blast_dask.{name}.compiled", None)

    return drop


@pytest.fixture(params=["compiled", "numpy"])
def loops(request, drop_compiled):
    """Runs a test with the compiled loops, and without."""
    request.getfixturevalue("compiled") if request.param == "compiled" else drop_compiled()


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference outputs that lies beside some checkouts."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data sets are not beside this checkout")
    return SHARED


@pytest.fixture(scope="session")
def _cluster():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


@pytest.fixture
def client(_cluster):
    """Two worker processes on loopback, as the default scheduler for one test."""
    from distributed import Client

    with Client(_cluster) as connected:
        yield connected


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    _fail_on_missing_dependency(report)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = yield
    _fail_on_missing_dependency(report)
    return report


def _fail_on_missing_dependency(report):
    """In CI the only excuse for a skip is absent real data."""
    if os.environ.get("CI") and report.skipped and "real data" not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI: {report.longrepr}"
