"""Products of centred blocks, against dense float64 NumPy."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from blast_dask.linalg import centred
from blast_dask.linalg.dense import from_strips
from blast_dask.linalg.standardize import NotFinite


def cells(samples, genes, seed=0, density=0.3):
    """With a gene that is never seen, a constant one, and one whose mean dwarfs its spread."""
    random = np.random.default_rng(seed)
    values = random.gamma(2, 1, (samples, genes)) * (random.random((samples, genes)) < density)
    values[:, 1], values[:, 2] = 0, 7.3
    values[:, -1] = random.normal(1e4, 1, samples)
    values[:, 3] *= -1
    return values.astype("f4")


def assert_close(found, expected):
    assert found.shape == expected.shape
    assert np.abs(found - expected).max(initial=0) <= 4e-6 * np.abs(expected).max(initial=0)


def assert_products(block, expected, width):
    random = np.random.default_rng(width)
    across, down = (random.normal(size=(width, size)).astype("f4") for size in expected.shape[::-1])
    assert_close(block.over_samples(across), across @ expected.T)
    assert_close(block.over_genes(down), down @ expected)
    assert_close(block.dense(), expected)
    strips = []
    for _ in range(2):
        block.add_gram(strips)
    assert_close(from_strips(strips), 2 * expected.T @ expected)


def test_a_given_centre_and_divisors_over_several_strips():
    values, divisors = cells(140, 900), np.linspace(0.5, 3, 900)
    center = values[:50].mean(axis=0, dtype=float).astype("f4")
    block = centred.about(values.copy(), center).divided(divisors)
    assert_products(block, (values.astype(float) - center) / divisors, 20)


def test_rounding_does_not_pile_up_over_many_equal_values():
    values = np.float32(np.log(2)) * (np.random.default_rng(0).random((24_000, 128)) < 0.45)
    expected, strips = values - values.mean(axis=0, dtype=float), []
    centred.about_mean(values)[0].add_gram(strips)
    assert_close(from_strips(strips), expected.T @ expected)


@pytest.mark.parametrize("value", [0.1, 7.3, 1e4 / 3, 1e-9])
def test_a_constant_gene_has_no_spread_at_all(value):
    values, strips = cells(1999, 128), []
    values[:, 2] = value
    block, moments = centred.about_mean(values)
    block.add_gram(strips)
    assert moments.center[2] == np.float32(value)
    assert moments.sum_squares[2] == strips[0][2, 2] == 0


@pytest.mark.parametrize("factor", [1e-22, 1e22])
def test_values_whose_squares_do_not_fit_float32(factor):
    values = cells(128, 128)
    values[:, 5] *= np.float32(factor)
    squares = centred.about_mean(values.copy())[1].sum_squares
    assert squares[5] == pytest.approx(128 * values[:, 5].var(dtype=float), rel=1e-5, abs=0)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(("row", "gene"), [(77, 101), (76, 101), (76, 127), (77, 127)])
def test_a_bad_value_is_found(value, row, gene):
    values = cells(128, 128)
    values[row, gene] = value
    with pytest.raises(NotFinite, match=f"{row}, {gene}, {value}"):
        centred.about_mean(values)


def test_products_of_a_csr_matrix():
    values, divisors = cells(140, 90, density=0.2), np.linspace(0.5, 3, 90)
    values[:, 2], values[:, -1] = 0, np.random.default_rng(0).normal(4, 1, 140)
    expected = values - values.mean(axis=0, dtype=float)
    block, moments = centred.about_mean(csr_array(values))
    assert isinstance(block, centred.CsrBlock)
    np.testing.assert_allclose(moments.sum_squares, (expected**2).sum(axis=0), 2e-6)
    assert_products(block.divided(divisors), expected / divisors, 20)


def test_a_csr_matrix_with_a_gene_that_hardly_varies_is_centred_in_full():
    values = cells(140, 90, density=0.2)
    block, moments = centred.about_mean(csr_array(values))
    assert moments.sum_squares[2] == 0
    assert_products(block, values - values.mean(axis=0, dtype=float), 20)
