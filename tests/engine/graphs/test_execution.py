from concurrent.futures import ThreadPoolExecutor
from operator import add

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from blast_dask.engine.graphs.execution import Executor


def blas_threads(*_):
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_tasks_get_one_blas_thread_from_any_calling_thread(three_blas_threads):
    def run():
        return Executor().map("threads", blas_threads, [()] * 4)

    assert run() == [{1}] * 4
    with ThreadPoolExecutor(3) as pool:
        assert [future.result() for future in [pool.submit(run) for _ in range(6)]] == [
            [{1}] * 4
        ] * 6
    assert blas_threads() == {3}
    with threadpool_limits(2):
        assert run() == [{1}] * 4
        assert blas_threads() == {2}


@pytest.mark.parametrize("count", [1, 2, 7, 9, 11, 38])
def test_results_are_combined_once_each_and_in_their_order(count):
    jobs = [([number],) for number in range(count)]
    assert Executor().map("join", add, jobs, [], combine=add) == [list(range(count))]


@pytest.mark.filterwarnings("error:Sending large graph")
def test_large_arguments_stay_out_of_the_graph(client):
    jobs = [(np.full(2**19, number),) for number in range(5)]
    total = Executor().map("sum", np.dot, jobs, np.ones(2**19), combine=np.add)
    assert total == [10 * 2**19]
