import numpy as np
import pytest
from support.fits import TALL, WIDE, small_studies

import blast_dask as bd


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("shape", [WIDE, TALL])
def test_observed_shares_are_what_subtracting_a_part_removes(shape, stored, tmp_path):
    studies = small_studies(**shape, specific_ranks=(2, 0, 1))
    studies[1] *= 2
    ranks = {"shared_rank": 3, "specific_ranks": [2, 0, 1], "draws": 0}
    fit = bd.fit(studies, tmp_path if stored else None, **ranks, whiten=stored)
    fit = bd.rotate(fit) if shape is TALL else fit
    shares = {
        by: bd.variance_explained(fit, by, basis="observed") for by in ("study", "factor", "gene")
    }
    for row, (y, node) in enumerate(zip(studies, fit["estimates"].children.values(), strict=True)):
        y = y - y.mean(axis=0, dtype=float)
        parts = {"shared": fit["estimates/shared_loadings"], "specific": node["specific_loadings"]}
        rest = y.copy()
        for part, loadings in parts.items():
            x, w = node[f"{part}_scores"].to_numpy(), loadings.to_numpy()
            rest -= x @ w.T
            left = np.sum((y - x @ w.T) ** 2, axis=0)
            assert shares["study"][part][row] == pytest.approx(
                1 - left.sum() / np.sum(y**2), abs=1e-5
            )
            np.testing.assert_allclose(
                shares["gene"][part][row], 1 - left / np.sum(y**2, 0), atol=1e-4
            )
            for k in range(w.shape[1]):
                alone = 1 - np.sum((y - np.outer(x[:, k], w[:, k])) ** 2) / np.sum(y**2)
                assert shares["factor"][part][row, k] == pytest.approx(alone, abs=1e-5)
        assert shares["study"]["noise"][row] == pytest.approx(
            np.sum(rest**2) / np.sum(y**2), abs=1e-5
        )
    widths = [bar.get_width() for bar in bd.plot.variance_explained(fit).axes[0].patches[:3]]
    np.testing.assert_allclose(widths, 100 * shares["study"]["shared"])
