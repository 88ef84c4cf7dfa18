import gc
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from support.sizes import set_sizes
from threadpoolctl import threadpool_limits

import blast_dask as bd

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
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
    for name in ("randomness._ziggurat", "linalg._sparse_rows", "linalg._sparse_loops"):
        pytest.importorskip(f"blast_dask.{name}", reason="the install found no C compiler")
    set_sizes(monkeypatch, most_untabled_share=1)


@pytest.fixture
def drop_compiled(monkeypatch):
    """A function that makes the package run as it does where it was installed with no compiler."""

    def drop():
        for name in (
            "randomness.normals",
            "linalg.sparse",
            "linalg.sparse_rows",
        ):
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


@pytest.fixture(scope="session")
def subsets():
    """The default design in memory, with sample metadata, and its truth."""
    studies, truth = bd.simulate("subsets", genes=1000)
    studies, random = studies.compute(), np.random.default_rng(0)
    for name, node in studies.children.items():
        first = truth[name]["shared_scores"].to_numpy()[:, 0]
        node.coords["age"] = "obs", 50 + 5 * first + random.normal(0, 5, len(first))
        node.coords["status"] = "obs", random.choice(np.array(["ill", "well", "=odd"], object), 100)
    return studies, truth.compute()


@pytest.fixture(scope="session")
def found(subsets, tmp_path_factory):
    return bd.programs(subsets[0], tmp_path_factory.mktemp("programs"))
