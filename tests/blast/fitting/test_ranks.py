import numpy as np
import pytest
from support.dense import dense_fit
from support.fits import TALL, WIDE, ranks_of, small_studies, variables_of, worst_error

import blast_dask as bd

solvers = pytest.mark.parametrize("solver", ["exact", "randomized"])
shapes = pytest.mark.parametrize("shape", [WIDE, TALL], ids=["wide", "tall"])


def assert_usable(path, studies, fit):
    dense = dense_fit(studies, *ranks_of(fit))
    assert worst_error(fit, [dense.mu, *dense.mus]) < 1e-3
    for name, values in variables_of(bd.open_fit(path)).items():
        assert np.isfinite(values).all() or name.startswith("/diagnostics"), name
    assert (fit["estimates/noise_variance"] > 0).all()


@solvers
@shapes
def test_no_shared_factor_warns_with_the_tau_that_admits_one(tmp_path, shape, solver):
    studies = small_studies(**shape, shared_rank=0)
    with pytest.warns(
        bd.BlastWarning, match=r"No shared factor.*score 0\.\d\d, .*blast-dask programs"
    ) as caught:
        fit = bd.fit(studies, tmp_path, solver=solver, draws=5)
    assert ranks_of(fit) == (0, [2, 1, 2])
    assert fit["posterior/shared_loadings"].shape == (1, 5, shape["genes"], 0)
    assert_usable(tmp_path, studies, fit)
    tau = float(str(caught[0].message).split("tau=")[1].split()[0])
    assert ranks_of(bd.fit(studies, tau=tau, draws=0))[0] >= 1


@solvers
@pytest.mark.parametrize("calibration", ["joint", "max"])
@pytest.mark.parametrize(
    ("samples", "genes", "specific", "expected"),
    [
        ([50, 70, 60], 700, (0, 1, 0), (3, [0, 1, 0])),
        ([400, 300], 90, (0, 0), (3, [0, 0])),
        ([60], 300, (2,), (5, [0])),
        ([300], 60, (2,), (5, [0])),
    ],
)
def test_specific_ranks_of_0_and_1_and_one_study(
    tmp_path, samples, genes, specific, expected, solver, calibration
):
    studies = small_studies(samples, genes, specific_ranks=specific)
    fit = bd.fit(studies, tmp_path, solver=solver, calibration=calibration, draws=5)
    assert ranks_of(fit) == expected
    assert_usable(tmp_path, studies, fit)


@solvers
@pytest.mark.parametrize("noise", ["pooled", "per-study"])
@pytest.mark.parametrize(
    ("samples", "genes"), [([4, 60, 50], 300), ([4, 400, 300], 50), ([4], 30), ([2, 3], 30)]
)
@pytest.mark.filterwarnings("ignore:(JIC of study|No shared factor|The prior on noise)")
def test_tiny_studies(tmp_path, samples, genes, solver, noise):
    studies = small_studies(samples, genes, 1, [0] * len(samples))
    fit = bd.fit(studies, tmp_path, solver=solver, noise=noise, draws=5)
    if noise == "pooled":
        assert_usable(tmp_path, studies, fit)
    assert all(np.isfinite(v).all() for k, v in variables_of(fit).items() if "diagnostics" not in k)


@solvers
@shapes
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"shared_rank": 2}, (2, [3, 2, 3])),
        ({"shared_rank": 0}, (0, [5, 4, 5])),
        ({"specific_ranks": 1}, (3, [1, 1, 1])),
        ({"specific_ranks": {"study_3": 0, "study_1": 2, "study_2": np.int8(1)}}, (3, [2, 1, 0])),
        ({"shared_rank": 0, "specific_ranks": 0}, (0, [0, 0, 0])),
    ],
)
def test_either_rank_may_be_given(shape, solver, given, expected):
    studies = small_studies(**shape)
    fit = bd.fit(studies, **given, solver=solver, draws=2)
    assert ranks_of(fit) == expected
    dense = dense_fit(studies, *expected)
    assert worst_error(fit, [dense.mu, *dense.mus]) < 1e-3


def test_one_study_can_be_split_by_given_ranks():
    studies = small_studies([60], 300, specific_ranks=[2])
    fit, dense = bd.fit(studies, shared_rank=2, draws=0), dense_fit(studies, 2, [3])
    assert worst_error(fit, [dense.mu, *dense.mus]) < 1e-5


@solvers
@pytest.mark.parametrize(("samples", "genes"), [([300, 300], 900), ([900, 900], 300)])
def test_the_search_doubles_past_30(samples, genes, solver):
    fit = bd.fit(small_studies(samples, genes, 30, (8, 0)), solver=solver, draws=0)
    assert ranks_of(fit) == (30, [8, 0])
    assert fit["diagnostics"].sizes["rank"] == 60


def test_a_max_rank_that_is_too_low_warns():
    with pytest.warns(bd.BlastWarning, match="lowest at rank 4, the last searched. Raise max_rank"):
        bd.fit(small_studies([50, 70], 700, 4, (0, 1)), max_rank=4, tau=0.4, draws=0)


def test_jic_that_falls_again_gives_its_first_local_minimum():
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(size, 40)))[0] for size in (40, 400))
    values = np.r_[300, 300, np.full(18, 10.0), np.full(20, 0.01)]
    with pytest.warns(bd.BlastWarning, match="first local minimum, 2, is used"):
        fit = bd.fit([left * values @ right.T], center=False, tau=0.2, draws=0, prior_variance=0.1)
    assert ranks_of(fit) == (2, [0])


def test_a_prior_that_swamps_the_data_warns():
    with pytest.warns(bd.BlastWarning, match="prior_variance=1e-06, or scale=True"):
        bd.fit([y / 1000 for y in small_studies(**WIDE)], prior_variance=1, draws=0)


def test_a_tiny_study_that_caps_the_shared_rank_is_named():
    studies = small_studies([40, 2, 40], 300, specific_ranks=(2, 0, 2))
    with pytest.warns(bd.BlastWarning, match="'study_2' is so small that it caps the shared rank"):
        fit = bd.fit(studies, tau=0.2, draws=0)
    assert ranks_of(fit)[0] == 1
    assert "up to 3" in fit.attrs["warnings"][-1]


def test_a_small_study_that_shows_all_shared_factors_raises_no_alarm():
    fit = bd.fit(small_studies([200, 25, 200], 300, specific_ranks=(2, 0, 2)), draws=0)
    assert (ranks_of(fit)[0], fit.attrs["warnings"]) == (3, [])


def test_like_warnings_of_many_studies_come_as_one():
    with pytest.warns(bd.BlastWarning, match="Raise max_rank.* in 7 more studies") as caught:
        bd.fit(small_studies([40] * 8, 200, 3, [0] * 8), max_rank=3, draws=0)
    assert len(caught) == 1
