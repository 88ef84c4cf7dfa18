"""The compiled loop gives NumPy's own normals, to the last bit."""

import numpy as np
import pytest

import blast_dask as bd
from blast_dask.randomness import normals
from blast_dask.randomness.streams import GeneStreams

pytestmark = pytest.mark.usefixtures("compiled")


def twins(seed):
    return [np.random.Generator(np.random.SFC64(seed)) for _ in range(2)]


def filled(random, count):
    return normals.fill_normals(random, np.empty(count, np.float32))


def test_the_loop_is_in_use():
    assert normals.is_compiled()


def test_twenty_million_normals_are_those_of_numpy():
    ours, theirs = twins(1)
    for _ in range(20):
        values = filled(ours, 10**6)
        assert np.array_equal(values.view("u4"), theirs.standard_normal(10**6, "f").view("u4"))
    assert np.abs(values).max() > 4.5


def test_the_generator_goes_on_as_it_would_have():
    ours, theirs = twins(2)
    # An odd count leaves half of 64 bits over, which only the next float32 may use.
    for count in [0, 1, 2, 3, 64, 65] * 100:
        assert np.array_equal(filled(ours, count), theirs.standard_normal(count, "f"))
        assert ours.standard_gamma(3.0) == theirs.standard_gamma(3.0)


def test_a_loop_that_disagrees_with_numpy_is_not_used(monkeypatch):
    class Other:
        def fill(random, out):
            out[:] = random.standard_normal(len(out))

    monkeypatch.setattr(normals, "compiled", Other)
    monkeypatch.setattr(normals, "_agrees_with_numpy", normals._agrees_with_numpy.__wrapped__)
    ours, theirs = twins(3)
    assert np.array_equal(filled(ours, 100), theirs.standard_normal(100, "f"))


@pytest.mark.parametrize(
    "genes",
    [
        np.arange(64, 192),
        np.arange(100),
        np.r_[64:128, 0:64],
        np.r_[0:64, 320:384],
        np.arange(1, 65),
        np.r_[0:63, 62],
        np.arange(63, -1, -1),
    ],
)
@pytest.mark.parametrize("factors", [0, 1, 3])
def test_normals_around_means_are_plain_ones_scaled_and_moved(genes, factors):
    random = np.random.default_rng(0)
    means, deviations = (
        random.normal(size=(len(genes), factors)),
        random.random((7, len(genes)), "f"),
    )
    expected = GeneStreams(5, genes).normal(7, factors) * deviations[:, None] + means.T.astype("f")
    assert np.array_equal(GeneStreams(5, genes).normal_around(means, deviations), expected)
    onto = random.random(expected.shape, "f")
    expected += onto
    assert np.array_equal(GeneStreams(5, genes).normal_around(means, deviations, onto), expected)


@pytest.mark.parametrize("keywords", [{}, {"noise": "per-study"}, {"missing": "keep"}])
def test_draws_are_the_same_without_the_loop(keywords, drop_compiled):
    simulated = bd.simulate("small", genes=300).studies
    studies = [node["expression"].to_numpy() for node in simulated.children.values()]
    if "missing" in keywords:
        studies[0][::7, ::5] = np.nan
    with_loop = bd.fit(studies, draws=9, **keywords)
    drop_compiled()
    assert bd.fit(studies, draws=9, **keywords)["posterior"].equals(with_loop["posterior"])
