"""Block Lanczos iterations, against LAPACK."""

import numpy as np
import pytest

from blast_dask.linalg.dense import relative_change
from blast_dask.linalg.krylov import Krylov
from blast_dask.linalg.truncated_svd import Blocks, TruncatedSvd


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("rank", [30, 600])
def test_steps_find_vectors_that_have_no_gap_below_them(dtype, rank):
    random = np.random.default_rng(0)
    values = random.standard_normal((600, rank)) @ np.linalg.qr(random.random((1300, rank)))[0].T
    values[:, :3] *= 20
    svd = TruncatedSvd(Blocks.whole(values.astype(dtype)), random)
    for _ in range(96):
        svd.improve(10)
        if svd.error(10) <= 1e-3:
            break
    left, singular, _ = np.linalg.svd(values, full_matrices=False)
    assert svd.error(10) <= 1e-3
    np.testing.assert_allclose(svd.values[:10], singular[:10] ** 2, rtol=1e-4)
    assert np.linalg.norm(svd.left(10) @ left[:, 10:]) < 2e-3 * np.sqrt(10)


def test_a_rough_next_vector_does_not_pass_for_a_gap():
    """The start has the strong vectors, and for the weak ones any mixture of many like them."""
    random = np.random.default_rng(0)
    values = np.r_[[50] * 5, np.linspace(1.6, 1.2, 100), 2 * np.linspace(0.8, 0, 1895) ** 4]
    start = np.eye(2000)[:25]
    start[5:, 5:105] = random.standard_normal((20, 100)) / 10
    start[5:] += 0.003 * random.standard_normal((20, 2000))
    block = np.linalg.qr(np.vstack([start, random.standard_normal((10, 2000))]).T)[0].T
    known = Krylov.empty(2000).extended(block, block * values)
    for _ in range(3):
        block = known.next_block(35, random)
        known = known.extended(block, block * values)
        found = known.products[:25] / np.sqrt(known.values[:25, None])
        roots = np.vstack([found, np.eye(2000)[:25] * np.sqrt(values)])
        assert 0.01 < relative_change(roots @ roots.T) < known.covariance_error(25, "float64")
