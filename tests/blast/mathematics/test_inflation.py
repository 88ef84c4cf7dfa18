import numpy as np
import pytest
from support.dense import dense_inflation
from support.sizes import set_sizes

from blast_dask.blast.mathematics.inflation import Part


def part(genes, beside):
    random = np.random.default_rng(0)
    strength = random.lognormal(size=(genes, 1))
    own, other = (strength * random.normal(size=(genes, rank)) for rank in (3, beside))
    return own, random.uniform(0.5, 5, genes), other


@pytest.mark.parametrize("beside", [0, 4])
def test_above_the_size_for_all_pairs(beside):
    arrays = part(3200, beside)
    pairs = dense_inflation(*arrays)
    sampled = Part(*arrays).mean(np.random.default_rng(0))
    assert sampled != pairs.mean()
    assert sampled == pytest.approx(pairs.mean(), rel=1e-3)
    assert Part(*arrays).maximum() == pytest.approx(pairs.max(), rel=1e-12)


def test_the_maximum_is_bounded_when_pruning_gives_up(monkeypatch):
    set_sizes(monkeypatch, most_genes_for_all_pairs=2)
    own = np.random.default_rng(0).normal(size=(50, 8))
    arrays = own / np.linalg.norm(own, axis=1, keepdims=True), np.ones(50), own[:, :0]
    assert dense_inflation(*arrays).max() < Part(*arrays).maximum() == pytest.approx(np.sqrt(2))


def test_genes_without_loadings_or_noise_count_as_one():
    own, variance, other = part(30, 2)
    expected = dense_inflation(own, variance, other)
    padded = Part(*(np.concatenate([each, 0 * each[:1]]) for each in (own, variance, other)))
    assert padded.maximum() == pytest.approx(expected.max())
    assert padded.mean(np.random.default_rng(0)) == pytest.approx(
        np.r_[expected, np.ones(31)].mean()
    )
