"""One BLAS thread per task: Dask supplies the parallelism, and results repeat bit for bit."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_limit: Any = None


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded to be seen)

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS for this thread, whether its limit is the thread's own or the process's."""
    global _users, _limit
    # The first thread in sets a process-wide limit, and the last one out lifts it.
    with _lock:
        if _users == 0:
            _limit = _in_passing_thread(_limit_blas)
        _users += 1
    try:
        with _limit_blas():
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _in_passing_thread(_limit.restore_original_limits)


def _limit_blas() -> Any:
    return _controller().limit(limits=1, user_api="blas")


def _in_passing_thread(function: Callable[[], Any]) -> Any:
    """threadpoolctl ignores all other threads for as long as the one that set a limit lives."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()
