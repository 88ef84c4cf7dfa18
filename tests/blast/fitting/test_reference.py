"""Against the outputs of the authors' R code."""

from pathlib import Path

import numpy as np
import pytest
from support.fits import by_study, ranks_of, worst_error

import blast_dask as bd
from blast_dask.blast.settings import PAPER_SETTINGS

RANKS = {"tall": (4, [3, 2, 3]), "wide": (3, [2, 4, 2, 3]), "cellbench": (3, [4, 3, 3, 3, 2])}


@pytest.fixture(params=RANKS)
def case(request):
    name = request.param
    folder = request.getfixturevalue("shared") if name == "cellbench" else Path(__file__).parents[2]
    return name, dict(np.load(folder / "reference" / f"{name}.npz"))


def each(case, prefix):
    return [case[1][f"{prefix}_{study}"] for study in range(len(RANKS[case[0]][1]))]


def fit_like_the_authors(case, dtype, solver):
    name, reference = case
    given = dict(zip(("shared_rank", "specific_ranks"), RANKS[name], strict=True))
    return bd.fit(
        [y.astype(dtype) for y in each(case, "y")],
        **({"max_rank": int(reference["max_rank"])} if "jic" in reference else given),
        **PAPER_SETTINGS,
        solver=solver,
        draws=0,
    )


def test_exact_solver_matches_to_a_millionth(case):
    name, reference = case
    fit = fit_like_the_authors(case, float, "exact")
    assert ranks_of(fit) == RANKS[name]
    assert worst_error(fit, [reference["shared_loadings"], *each(case, "specific_loadings")]) < 1e-6
    for scores in ("shared_scores", "specific_scores"):
        for found, expected in zip(by_study(fit, scores), each(case, scores), strict=True):
            signs = np.sign(np.sum(found * expected, axis=0))
            assert np.linalg.norm(found * signs - expected) < 1e-6 * np.linalg.norm(expected)
    found = fit["diagnostics"]
    inflation = [found["shared_inflation"].item(), *found["specific_inflation"].values]
    np.testing.assert_allclose(inflation, reference["inflation"], rtol=1e-6)
    np.testing.assert_allclose(
        found["projector_spectrum"], reference["projector_spectrum"], atol=1e-6
    )
    if "jic" in reference:
        np.testing.assert_allclose(found["jic"], reference["jic"], rtol=1e-6)


@pytest.mark.parametrize("solver", ["randomized", "auto"])
def test_float32_at_the_default_tolerance_matches_to_a_thousandth(case, solver):
    name, reference = case
    fit = fit_like_the_authors(case, np.float32, solver)
    assert ranks_of(fit) == RANKS[name]
    assert worst_error(fit, [reference["shared_loadings"], *each(case, "specific_loadings")]) < 1e-3
    assert fit["diagnostics/solver_converged"]
