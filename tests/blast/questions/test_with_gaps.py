"""What follows from a fit with gaps and covariates: intervals, networks, and predictions."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from support.fits import FIXED
from support.gaps import COVARIATES, RANKS, fixed_columns, gappy_studies, gene_by_gene
from support.pages import data_of

import blast_dask as bd


@pytest.fixture(scope="module")
def studies():
    return gappy_studies([90, 80, 100], 240, effect=1.5)


@pytest.fixture(scope="module")
def fit(studies):
    return bd.fit(studies, missing="keep", covariates=COVARIATES, draws=400, **RANKS)


@pytest.fixture(scope="module")
def by_study(studies):
    keywords = {"noise": "per-study", "scale": True, "draws": 200, "covariates": COVARIATES}
    return bd.fit(studies, missing="keep", **keywords, **RANKS).isel(gene=slice(40))


@pytest.mark.parametrize("which", ["fit", "by_study"])
@pytest.mark.parametrize("part", ["shared", "specific", "total"])
def test_intervals_are_nan_just_where_unknown_and_agree(request, which, part):
    fit = request.getfixturevalue(which).isel(gene=slice(40))
    study = None if part == "shared" else "c"
    known = fit["estimates/c/measured"].to_numpy() | (part == "shared")
    assert part == "shared" or not known.all()
    for function in (bd.covariance, bd.correlation):
        widths = []
        for interval in ("draws", "analytic"):
            found = function(fit, part=part, study=study, interval=interval).compute()
            for values in found.data_vars.values():
                np.testing.assert_array_equal(values.notnull(), np.outer(known, known))
            widths.append((found["upper"] - found["lower"]).to_numpy()[np.triu_indices(40, 1)])
        assert np.nanmedian(widths[0] / widths[1]) == pytest.approx(1, abs=0.08)


def test_a_network_has_every_strong_pair_that_the_study_measured(fit):
    keywords = {"part": "total", "study": "a", "interval": None}
    found = bd.network(fit, threshold=0.7, communities=False, **keywords)
    strong = np.abs(bd.correlation(fit, **keywords)["estimate"].to_numpy()) > 0.7
    assert found.sizes["edge"] == np.triu(strong, 1).sum() > 0


@pytest.mark.parametrize("scale", [False, True])
def test_fitted_values_and_intervals_equal_the_plain_version(studies, scale):
    keywords = {"covariates": COVARIATES, "scale": scale, "draws": 0}
    fit = bd.fit(studies, missing="keep", **FIXED | keywords, **RANKS)
    genes = np.flatnonzero(fit["estimates/c/measured"])[::-9]
    found = bd.reconstruct(fit, "c", fit["gene"][genes], level=0.8)
    assert found["estimate"].chunks
    found = found.compute()
    for at, gene in enumerate(genes):
        plain = gene_by_gene(fit, studies, gene, COVARIATES, learnt=True)
        rows, unit = plain.rows[2], float(fit["estimates/c/scale"][gene])
        np.testing.assert_allclose(found["estimate"][:, at], unit * rows @ plain.mean, atol=1e-4)
        noise = float(fit["estimates/noise_variance"][gene])
        left = max(noise, np.sum(np.concatenate(plain.residuals) ** 2) / plain.dof)
        variance = left + noise * np.einsum("ik,kl,il->i", rows, plain.inverse, rows)
        reach = scipy.stats.t.ppf(0.9, plain.dof + 1) * unit * np.sqrt(variance)
        np.testing.assert_allclose((found["upper"] - found["lower"])[:, at], 2 * reach, rtol=1e-4)


def test_a_fit_without_gaps_is_reconstructed_too():
    studies = gappy_studies([30, 30, 30], 60, absent=0, scattered=(0, 0, 0))
    fit = bd.fit(studies, draws=0, **RANKS)
    node = fit["estimates/b"]
    expected = node["center"] + node["shared_scores"] @ fit["estimates/shared_loadings"]
    expected += node["specific_scores"] @ node["specific_loadings"]
    np.testing.assert_allclose(bd.reconstruct(fit, "b")["estimate"], expected.T, atol=1e-5)


@pytest.mark.parametrize("keywords", [{}, {"scale": True, "noise": "per-study"}])
def test_genes_that_a_study_lacks_are_predicted_on_its_own_scale(keywords):
    whole = gappy_studies([90, 80, 100], 400, absent=0, scattered=(0, 0, 0), effect=0.5)
    level = np.random.default_rng(0).normal(0, 5, 400)
    whole = {name: study + level for name, study in whole.items()}
    whole["b"] = whole["b"] * (3 if keywords else 1) + 100
    studies = whole | {"b": whole["b"].where(whole["b"]["gene"].isin(whole["b"]["gene"][:250]))}
    fit = bd.fit(studies, missing="keep", covariates=COVARIATES, draws=0, **keywords, **RANKS)
    found, truth = (
        bd.reconstruct(fit, "b").isel(gene=slice(250, None)).compute(),
        whole["b"][:, 250:],
    )
    assert 0.92 < ((found["lower"] < truth) & (truth < found["upper"])).mean() < 0.98
    assert (found["estimate"] - truth).var("obs").mean() < 0.7 * truth.var("obs").mean()


def test_new_samples_bring_their_own_covariates(studies, fit):
    node, new = fit["estimates/a"], studies["a"][:12].fillna(8)
    known, x = node["measured"].to_numpy(), fixed_columns(studies["a"], COVARIATES)[:12, 1:]
    mean = node["center"].to_numpy() + x @ node["covariate_effects"].to_numpy().T
    loadings = np.hstack([fit["estimates/shared_loadings"], node["specific_loadings"]])
    covariance = loadings @ loadings.T + np.diag(node["noise_variance"])
    gaps = (new.to_numpy() - mean)[:, known]
    density = scipy.stats.multivariate_normal(cov=covariance[np.ix_(known, known)]).logpdf(gaps)
    np.testing.assert_allclose(bd.log_likelihood(fit, new, "a"), density, rtol=1e-9)
    target, *given = np.flatnonzero(known)
    weights = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, target])
    found = bd.predict(fit, new, "a", fit["gene"][[target, np.argmin(known)]])["estimate"]
    np.testing.assert_allclose(found[:, 0], mean[:, target] + gaps[:, 1:] @ weights, rtol=1e-9)
    assert found[:, 1].isnull().all()


def test_an_unseen_study_gets_the_mean_of_the_studies_that_have_each_gene(studies, fit):
    new = studies["a"][:1].fillna(8).assign_coords(age=("obs", [60.0]))
    older = new.assign_coords(age=("obs", [70.0]))
    effects = [fit["estimates"][name]["covariate_effects"][:, 0].fillna(0) for name in "abc"]
    counts = [studies[name].count("obs") for name in "abc"]
    older = older + 10 * sum(e * n for e, n in zip(effects, counts, strict=True)) / sum(counts)
    first, second = (bd.project(fit, each, None) for each in (new, older))
    assert first.attrs["genes_used"] == 240
    np.testing.assert_allclose(first["shared_scores"], second["shared_scores"], atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new.drop_vars("age"), "adjusted for 'age'.*do not have it"),
        (lambda new: new.assign_coords(age=("obs", [1, np.nan])), "'age' for sample 'a1'"),
        (lambda new: new.assign_coords(age=("obs", ["old", "young"])), "'age' as a number"),
        (lambda new: new.assign_coords(site=("obs", ["x", "w"])), "'a1'.*has site 'w'.*'x'"),
        (lambda new: new[:, new.isnull().all("obs")][:, :1] * 0 + 1, "none of these genes"),
    ],
)
def test_new_samples_that_cannot_be_adjusted(studies, fit, change, message):
    new = studies["a"].where(studies["a"].isnull().all("obs"), 1.0)[:2]
    with pytest.raises(bd.BlastError, match=message):
        bd.project(fit, change(new), "a")


@pytest.mark.slow
def test_a_split_keeps_gaps_and_covariates(studies):
    train, test = bd.split(bd.prepare(studies, None, min_studies=1, missing="keep"))
    found = bd.evaluate(bd.fit(train, covariates=COVARIATES, draws=0, **RANKS), test)
    np.testing.assert_allclose(found["coverage"], 0.94, atol=0.03)
    assert (found["normalized_error"] < 0.5).all()


def test_observed_variance_is_that_of_the_observed_values(studies, fit):
    node, x = fit["estimates/c"], fixed_columns(studies["c"], COVARIATES)
    squares = np.full((240, 8), np.nan)
    for gene in np.flatnonzero(node["measured"]):
        y = studies["c"].to_numpy()[:, gene].astype(float)
        seen = ~np.isnan(y)
        shared = node["shared_scores"].values * fit["estimates/shared_loadings"].values[gene]
        own = node["specific_scores"].values * node["specific_loadings"].values[gene]
        left = (y[:, None] - np.c_[0 * y, shared.sum(1), own.sum(1), shared, own])[seen]
        squares[gene] = np.linalg.lstsq(x[seen], left)[1]
    for each in (fit, fit.chunk(gene=100)):
        found = bd.variance_explained(each, "gene", basis="observed").sel(study="c")
        expected = 1 - squares[:, 1:3] / squares[:, :1]
        np.testing.assert_allclose(np.c_[found["shared"], found["specific"]], expected, atol=1e-6)
    found = bd.variance_explained(fit, "factor", basis="observed").sel(study="c")
    expected = 1 - np.nansum(squares[:, 3:], 0) / np.nansum(squares[:, 0])
    np.testing.assert_allclose(np.r_[found["shared"], found["specific"]], expected, atol=1e-6)
    shares = bd.variance_explained(fit).to_dataframe()
    np.testing.assert_allclose(shares.sum(axis=1, skipna=False), 1)


@pytest.mark.slow
def test_a_rotation_changes_no_interval_or_prediction(fit):
    rotated = bd.rotate(fit)
    assert not np.allclose(*(f["estimates/c/specific_scores"] for f in (fit, rotated)))
    first, second = (bd.reconstruct(each, "c").compute() for each in (fit, rotated))
    xr.testing.assert_allclose(first, second, rtol=1e-6)
    top = bd.top_genes(rotated.drop_nodes("posterior"), 1, study="c", count=240)
    assert top.sizes["gene"] == fit["estimates/c/measured"].sum()
    assert ((top["lower"] < top["estimate"]) & (top["estimate"] < top["upper"])).all()


@pytest.mark.slow
def test_tables_and_pictures_show_what_a_study_lacks(fit, tmp_path):
    bd.export(fit, tmp_path)
    node = fit["estimates/a"]
    loadings, effects = (pd.read_csv(tmp_path / f"a.{k}.csv") for k in ("loadings", "covariates"))
    np.testing.assert_array_equal(loadings["specific_0"].notna(), node["measured"])
    np.testing.assert_allclose(effects["effect_site=y"], node["covariate_effects"][:, 1])
    np.testing.assert_allclose(effects["error_age"], node["covariate_errors"][:, 0])
    figure = bd.plot.correlation(fit, fit["gene"].values[:30], studies=["a"])
    unknown = np.ma.getmaskarray(figure.axes[1].images[0].get_array())
    assert unknown.diagonal().sum() == (~node["measured"][:30]).sum() > 0


@pytest.mark.slow
def test_the_report_of_a_fit_with_gaps(fit, tmp_path):
    path = bd.report(fit, tmp_path / "report.html")
    shown, shares = data_of(path)["fit"], bd.variance_explained(fit, basis="observed")
    np.testing.assert_allclose(shown["variance"]["noise"], shares["noise"], atol=0.005)
    shared = bd.correlation(fit, shown["correlations"]["genes"]).compute()
    sure = shared["estimate"].where(shared["lower"] * shared["upper"] > 0, 0)
    np.testing.assert_allclose(shown["correlations"]["matrices"][0], sure, atol=0.006)
    prose = re.sub(r"<script.*?</script>", "", path.read_text(), flags=re.DOTALL)
    assert not re.search(r"\bnan\b", prose)
