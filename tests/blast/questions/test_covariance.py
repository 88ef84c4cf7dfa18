"""The model's own `covariance` and `correlation`, against dense formulas and against the truth."""

import pickle
import tracemalloc
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm
from support.fits import FIXED, by_study, small_studies
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.blast.mathematics import covariance_entries as entries
from blast_dask.blast.questions.parts import Part

PARTS = ["shared", "specific", "total"]
# test_misfit.py has the defaults.
covariance, correlation = (partial(f, misfit=False) for f in (bd.covariance, bd.correlation))
FUNCTIONS = [covariance, correlation]
RANKS = FIXED | {"shared_rank": 3, "specific_ranks": [2, 1, 2]}
SIZES, STUDY = [60, 80, 70], "study_3"
STUDIES = small_studies(SIZES, 40)


@pytest.fixture(scope="module")
def fits():
    settings = {"joint": {}, "mean": {"calibration": "mean"}, "per-study": {"noise": "per-study"}}
    return {name: bd.fit(STUDIES, draws=200, **RANKS | each) for name, each in settings.items()}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("covariance") / "fit.zarr"
    return path, bd.fit(small_studies(SIZES, 700), path, draws=200, **RANKS)


def parameters(fit, group="estimates"):
    """Λ, Γ and σ² of the study, with draws first if there are any."""
    own = fit[group][STUDY]
    noise = own["noise_variance"] if "noise_variance" in own else fit[group]["noise_variance"]
    found = [fit[group]["shared_loadings"], own["specific_loadings"], noise]
    return [each.to_numpy().astype(float)[0 if group == "posterior" else ...] for each in found]


def dense(function, part, shared, specific, noise):
    matrix = (part != "specific") * shared @ shared.mT + (part != "shared") * specific @ specific.mT
    if function is correlation or part == "total":
        matrix += noise[..., None] * np.eye(noise.shape[-1])
    if function is correlation:
        deviation = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
        matrix /= deviation[..., :, None] * deviation[..., None, :]
    return matrix


@pytest.mark.parametrize("kind", ["joint", "mean", "per-study"])
@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("function", FUNCTIONS)
def test_estimates_and_quantiles_match_dense_matrices(fits, function, part, kind):
    fit = fits[kind]
    found = function(fit, part=part, study=STUDY, level=0.9).compute()
    np.testing.assert_allclose(found["estimate"], dense(function, part, *parameters(fit)))
    shared, specific, noise = parameters(fit, "posterior")
    drawn, diagonal = dense(function, part, shared, specific, noise), np.diag_indices(40)
    if function is covariance and kind != "mean":
        noise = noise * (part == "total")
        squares = drawn[:, *diagonal] - noise
        centre = dense(function, part, *parameters(fit)[:2], np.zeros(40)).diagonal()
        drawn[:, *diagonal] = np.maximum(squares - squares.mean(0) + centre, 0) + noise
    expected = np.quantile(drawn, [0.05, 0.95], axis=0)
    np.testing.assert_allclose([found["lower"], found["upper"]], expected, rtol=1e-5, atol=1e-5)


def test_shared_correlation_without_a_study_uses_the_noise_of_all(fits):
    fit = fits["per-study"]
    found = correlation(fit).compute()
    noise = np.average(by_study(fit, "noise_variance", "posterior"), 0, SIZES)[0]
    drawn = dense(correlation, "shared", *parameters(fit, "posterior")[:2], noise)
    np.testing.assert_allclose(found["upper"], np.quantile(drawn, 0.975, axis=0), atol=1e-5)
    noise = fit["estimates/noise_variance"].to_numpy()
    expected = dense(correlation, "shared", *parameters(fit)[:2], noise)
    np.testing.assert_allclose(found["estimate"], expected)


@pytest.mark.parametrize("kind", ["joint", "mean"])
@pytest.mark.parametrize("part", ["shared", "specific"])
def test_analytic_intervals_are_those_of_the_theorems(fits, part, kind):
    fit = fits[kind]
    shared, specific, noise = parameters(fit)
    own, beside = (shared, 0 * shared) if part == "shared" else (specific, shared)
    inner, inner_beside = own @ own.T, beside @ beside.T
    g, a = inner.diagonal(), inner_beside.diagonal()
    variance, on_diagonal = np.outer(noise, g) + np.outer(g, noise), 4 * noise * g
    if kind == "joint":
        variance += np.outer(g, g + a) + np.outer(a, g) + inner**2 + 2 * inner * inner_beside
        on_diagonal += 2 * g**2 + 4 * g * a
    np.fill_diagonal(variance, on_diagonal)
    if kind == "mean":
        variance *= fit[f"diagnostics/{part}_inflation"].to_numpy().ravel()[-1] ** 2
    reach = norm.ppf(0.9) * np.sqrt(variance / (sum(SIZES) if part == "shared" else SIZES[-1]))
    lower = inner - reach
    np.fill_diagonal(lower, np.maximum(lower.diagonal(), 0))
    found = covariance(fit, part=part, study=STUDY, level=0.8, interval="analytic").compute()
    np.testing.assert_allclose([found["lower"], found["upper"]], [lower, inner + reach], atol=1e-10)


@pytest.mark.parametrize(
    "settings", [{"noise": "per-study"}, {"calibration": "mean"}, {"calibration": "none"}]
)
def test_analytic_and_drawn_intervals_agree_at_large_n(settings):
    random = np.random.default_rng(0)
    studies = [
        y + random.uniform(0, 2, 60) * random.normal(size=y.shape)
        for y in small_studies([2000, 3000, 2500], 60)
    ]
    fit = bd.fit(studies, draws=0, **RANKS | settings)
    fit = bd.sample(fit, genes=fit["gene"][:12], draws=3000)
    for function in FUNCTIONS:
        for part, study in [("shared", None), *((part, STUDY) for part in PARTS)]:
            drawn, analytic = dask.compute(
                *(function(fit, part=part, study=study, interval=i) for i in ("draws", "analytic"))
            )
            width = (drawn["upper"] - drawn["lower"]).to_numpy() + 1e-12
            gaps = np.abs((drawn - analytic).to_dataarray().to_numpy()[1:]) / width
            assert gaps.mean() < 0.02, (function, part)
            assert np.quantile(gaps, 0.95) < 0.05, (function, part)


@pytest.mark.slow
def test_both_kinds_of_interval_cover_the_truth():
    hits = {}
    for seed in range(2):
        studies, truth = bd.simulate("strong", genes=600, seed=seed)
        fit = bd.fit(studies.load(), whiten=True, draws=0, shared_rank=5, specific_ranks=4)
        fit = bd.sample(fit, genes=fit["gene"][:64])
        own = truth[STUDY]
        true = [truth["shared_loadings"], own["specific_loadings"], own["noise_variance"]]
        true = [each.to_numpy()[:64] for each in true]
        for case in [(f, p, i) for f in FUNCTIONS for p in PARTS for i in ("draws", "analytic")]:
            function, part, interval = case
            found = function(fit, part=part, study=STUDY, interval=interval).compute()
            expected = dense(function, part, *true)
            inside = (found["lower"] <= expected) & (expected <= found["upper"])
            hits.setdefault(case, []).append(inside.to_numpy()[np.triu_indices(64, 1)].mean())
    for case, shares in hits.items():
        assert 0.92 < np.mean(shares) < 0.975, case


@pytest.mark.parametrize("interval", ["draws", "analytic"])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_any_selection_and_blocking_gives_the_same_entries(fits, function, interval, monkeypatch):
    fit, keywords = fits["joint"], {"part": "total", "study": STUDY, "interval": interval}
    whole, labels = function(fit, **keywords).compute(), fit["gene"].to_numpy()
    set_sizes(monkeypatch, covariance_block_values=64, covariance_tile_values=220)
    rows, columns = labels[[30, 2, 17, 5, 6, 39, 1, 0, 22]], labels[[5, 30, 9, 8, 7, 6, 4, 2]]
    for given, wanted in [
        ((rows, columns), (rows, columns)),
        ((list(rows[:3]),), (rows[:3], rows[:3])),
        ((labels[17], fit["gene"]), (labels[17:18], labels)),
        ((None, labels[3:6]), (labels, labels[3:6])),
    ]:
        expected = whole.sel(gene=wanted[0], other_gene=wanted[1])
        xr.testing.assert_allclose(function(fit, *given, **keywords).compute(), expected, atol=1e-5)


@pytest.mark.parametrize("interval", ["draws", "analytic"])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_listed_pairs_equal_the_matrix(fits, function, interval):
    fit = fits["per-study"]
    whole = function(fit, part="total", study=STUDY, interval=interval).compute()
    part = Part(fit, "total", STUDY, correlation=function is correlation, interval=interval)
    rows, columns = np.random.default_rng(0).integers(40, size=(2, 1500))
    pairs = part.question, part.genes(rows), part.genes(columns), True
    expected = whole.to_dataarray().to_numpy()[:, rows, columns]
    found = [entries.estimates(*pairs), *entries.bounds(*pairs)]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_a_store_is_read_late_and_gives_the_same_on_a_client(stored, client):
    path, fit = stored
    genes = fit["gene"].to_numpy()[[650, 3, 300]]

    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        lazy = correlation(path, genes, fit["gene"], part="total", study=STUDY)
    with dask.config.set(scheduler="synchronous"):
        expected = correlation(fit.compute(), genes, fit["gene"], part="total", study=STUDY)
        expected = expected.compute()
    xr.testing.assert_allclose(lazy.compute(), expected, atol=1e-6)


def test_estimates_read_no_draws(tmp_path):
    fit = bd.fit(STUDIES, tmp_path / "fit.zarr", **RANKS)
    for chunk in (tmp_path / "fit.zarr/posterior/shared_loadings/c").rglob("*"):
        if chunk.is_file():
            chunk.unlink()
    found, shared = covariance(fit), fit["estimates/shared_loadings"].to_numpy()
    np.testing.assert_allclose(found["estimate"], shared @ shared.T)
    with pytest.raises(bd.StoreError, match="lost"):
        found["lower"].compute()


def test_the_matrix_of_many_genes_has_a_small_graph_and_small_tasks(stored):
    _, fit = stored
    genes = 200_000

    def stretched(node):
        variables = {}
        for name, variable in node.data_vars.items():
            if "gene" in variable.dims:
                shape = [genes if dim == "gene" else n for dim, n in variable.sizes.items()]
                chunks = [2000 if dim == "gene" else -1 for dim in variable.dims]
                variable = variable.dims, da.ones(shape, dtype=variable.dtype, chunks=chunks)
            variables[name] = variable
        return xr.Dataset(variables)

    nodes = {node.path: stretched(node) for node in fit.subtree}
    nodes["/"] = xr.Dataset(coords={"gene": np.arange(genes).astype(str)}, attrs=fit.attrs)
    found = covariance(xr.DataTree.from_dict(nodes))
    assert found["lower"].shape == (genes, genes)
    assert max(np.prod(found[name].data.chunksize) for name in found) <= 2**22
    assert len(pickle.dumps(found["estimate"].data)) < 2**23
    assert float(found["estimate"][77, 199_000]) == 3


def test_draws_of_a_block_are_never_all_in_memory(stored):
    fit = stored[1].compute()
    lazy = covariance(fit, fit["gene"][:400])
    tracemalloc.start()
    lazy.compute(scheduler="synchronous")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * 400 * 200 * 4 / 5


@pytest.mark.parametrize("interval", ["draws", "analytic"])
@pytest.mark.parametrize("in_store", [False, True])
def test_parts_without_factors_and_constant_genes(interval, in_store, tmp_path):
    studies = [np.column_stack([y, np.ones(len(y))]) for y in STUDIES]
    store = tmp_path / "fit.zarr" if in_store else None
    fit = bd.fit(studies, store, shared_rank=0, specific_ranks=[2, 1, 0], draws=50)
    for part in PARTS:
        found = correlation(fit, part=part, study=STUDY, interval=interval).to_dataarray()
        np.testing.assert_array_equal(found, [np.eye(41)] * 3)
    assert not covariance(fit, interval=interval).to_dataarray().any()
    found = correlation(fit, part="total", study="study_1", interval=interval).compute()
    assert (abs(found.to_dataarray()) <= 1).all()
    assert not found["estimate"][-1, :-1].any()


def test_auto_takes_draws_only_if_they_reach_the_tails(fits):
    fit = fits["joint"]
    assert covariance(fit).attrs["interval"] == "draws"
    assert covariance(fit, level=0.99).attrs["interval"] == "analytic"
    assert covariance(fit.drop_nodes("posterior")).attrs["interval"] == "analytic"
    assert list(covariance(fit, interval=None)) == ["estimate"]
    with pytest.warns(bd.BlastWarning, match="200 draws cannot reach the tails of a 99.9%"):
        covariance(fit, level=0.999, interval="draws")
    with pytest.raises(bd.BlastError, match="has none.*sample"):
        covariance(fit.drop_nodes("posterior"), interval="draws")


def test_a_single_study_need_not_be_named():
    fit = bd.fit({"only": STUDIES[0]}, shared_rank=3, specific_ranks=2, draws=0)
    assert covariance(fit, part="total").attrs["study"] == "only"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"part": "noise"}, "part='noise' is not an option"),
        ({"part": "total"}, "Name one of 'study_1'"),
        ({"study": "liver"}, "no study 'liver'"),
        ({"level": 95}, "between 0 and 1"),
        ({"interval": "bootstrap"}, "not an option"),
        ({"genes": ["Zap70"]}, "no gene 'Zap70'"),
        ({"other_genes": []}, "empty"),
    ],
)
def test_bad_arguments_are_explained(fits, keywords, message):
    with pytest.raises(bd.BlastError, match=message):
        correlation(fits["joint"], **keywords)
