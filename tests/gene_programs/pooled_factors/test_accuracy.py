"""The targets of the benchmarks on programs that need no other tool, at their smallest size."""

import pytest

from benchmarks import programs_accuracy
from benchmarks.harness import Bench

pytestmark = pytest.mark.slow


def missed(case, folder, repeats):
    results = list(case(Bench(folder, repeats)))
    assert results
    return [str(result) for result in results if not result.holds]


def test_simulations(tmp_path):
    assert not missed(programs_accuracy.programs_simulated, tmp_path, 1)


def test_real_programs_are_found(shared, tmp_path):
    assert not missed(programs_accuracy.programs_real, tmp_path, 1)


def test_false_ones_are_not(shared, tmp_path):
    assert not missed(programs_accuracy.programs_null, tmp_path, 2)
