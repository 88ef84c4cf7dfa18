from concurrent.futures import ThreadPoolExecutor
from operator import add

import dask
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.sizeof import sizeof
from threadpoolctl import threadpool_info, threadpool_limits

from blast_dask.engine.graphs.execution import Executor, waiting_terms
from blast_dask.engine.graphs.parcels import Sealed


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


@pytest.mark.parametrize("count", [1, 2, 7, 9, 11, 38, 65])
def test_results_are_combined_once_each_and_in_their_order(count):
    jobs = [([number],) for number in range(count)]
    assert Executor().map("join", add, jobs, [], combine=add) == [list(range(count))]


@pytest.mark.parametrize("count", [1, 5, 16, 59, 64, 130])
def test_no_more_results_wait_than_the_plan_allows_for(count):
    held = []

    def count_held(_key, _result, _graph, state, _worker):
        held.append(len(state["cache"]))

    with dask.config.set(scheduler="synchronous"), Callback(posttask=count_held):
        Executor().map("sum", add, [(1,)] * count, 0, combine=add)
    assert waiting_terms(count) // 2 <= max(held) <= waiting_terms(count)


def test_a_cluster_returns_arrays_that_can_be_changed_and_counts_their_memory(client):
    shapes = [(3, 5), (600, 500)]
    for found, shape in zip(Executor().each("ones", np.ones, shapes), shapes, strict=True):
        found += 1
        np.testing.assert_array_equal(found, np.full(shape, 2))
    assert sizeof(Sealed.of({"values": [np.ones(10**6)]})) == pytest.approx(8e6, rel=0.01)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_large_arguments_stay_out_of_the_graph(client):
    jobs = [(np.full(2**19, number),) for number in range(5)]
    total = Executor().map("sum", np.dot, jobs, np.ones(2**19), combine=np.add)
    assert total == [10 * 2**19]
