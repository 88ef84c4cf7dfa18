"""Fits of studies with gaps and covariates, against a plain gene-by-gene version."""

import re

import numpy as np
import pytest
from support.dense import dense_fit
from support.fits import FIXED, TALL, assert_identical, by_study, gram_error, variables_of
from support.gaps import (
    COVARIATES,
    RANKS,
    cleaned,
    fixed_columns,
    gappy_studies,
    gene_by_gene,
    use_small_slabs,
)
from support.sizes import set_sizes

import blast_dask as bd

SMALL_WIDE = {"samples": [50, 70, 60], "genes": 500}
GENES = range(0, 90, 4)


def fitted(studies, **keywords):
    return bd.fit(studies, missing="keep", **FIXED | RANKS | {"draws": 0} | keywords)


@pytest.mark.parametrize("shape", [SMALL_WIDE, TALL], ids=["wide", "tall"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"solver": "exact", "center": False},
        {"solver": "randomized", "scale": True},
        {"solver": "exact", "covariates": COVARIATES, "scale": True},
        {"solver": "randomized", "covariates": COVARIATES},
    ],
)
def test_scores_and_estimates_equal_the_plain_version(monkeypatch, shape, keywords):
    use_small_slabs(monkeypatch)
    covariates, center = keywords.get("covariates", ()), keywords.get("center", True)
    studies = gappy_studies(**shape, effect=2 * bool(covariates))
    if not center:
        studies = {name: study - study.mean("obs") + 0.1 for name, study in studies.items()}
    fit = fitted(studies, calibration="none", **keywords)
    assert fit.attrs["format_version"] == 2
    scale = keywords.get("scale", False)
    dense = dense_fit(cleaned(studies, covariates), 3, [2, 1, 2], center=center, scale=scale)
    sizes = dense.ns - 3 * bool(covariates)
    found = [np.vstack(by_study(fit, "shared_scores")), *by_study(fit, "specific_scores")]
    for scores, plain, size in zip(
        found, [np.vstack(dense.ms), *dense.fs], [sum(sizes), *sizes], strict=True
    ):
        assert gram_error(scores, plain * np.sqrt(size / len(plain))) < 5e-3
    estimates, statistics = fit["estimates"], fit["statistics"]
    for gene in GENES:
        plain = gene_by_gene(fit, studies, gene, covariates)
        noise = (1 + plain.penalised_squares) / (1 + plain.size)
        np.testing.assert_allclose(estimates["shared_loadings"][gene], plain.mean[:3], atol=1e-5)
        np.testing.assert_allclose(estimates["noise_variance"][gene], noise, rtol=1e-4)
        errors = noise * np.diag(plain.inverse)
        np.testing.assert_allclose(statistics["shared_error"][gene], errors[:3].mean(), rtol=1e-4)
        for name, has, columns in zip("abc", plain.has, plain.specific_columns, strict=True):
            assert estimates[name]["measured"][gene] == has
            unknown = 1 if has else np.nan
            own, error = estimates[name]["specific_loadings"], statistics[name]["specific_error"]
            np.testing.assert_allclose(own[gene], plain.mean[columns] * unknown, atol=1e-5)
            np.testing.assert_allclose(error[gene], errors[columns].mean() * unknown, rtol=1e-4)


@pytest.mark.parametrize("shape", [SMALL_WIDE, TALL], ids=["wide", "tall"])
@pytest.mark.parametrize("gaps", [{}, {"absent": 0, "scattered": (0, 0, 0)}], ids=["gaps", "none"])
def test_effects_and_errors_are_least_squares(monkeypatch, shape, gaps):
    use_small_slabs(monkeypatch)
    studies = gappy_studies(**shape, effect=1, **gaps)
    fit = fitted(studies, covariates=COVARIATES, scale=True)
    for name, study in studies.items():
        node, x = fit["estimates"][name], fixed_columns(study, COVARIATES)
        assert node["covariate"].values.tolist() == ["age", "site=y", "site=z"]
        for gene in GENES:
            y = study.to_numpy()[:, gene].astype(float)
            found = [
                node[v][gene] for v in ("center", "covariate_effects", "covariate_errors", "scale")
            ]
            if not (seen := ~np.isnan(y)).any():
                assert all(each.isnull().all() for each in found)
                continue
            slopes, squares = np.linalg.lstsq(x[seen], y[seen])[:2]
            variance = squares / (seen.sum() - 4)
            errors = np.sqrt(variance * np.diag(np.linalg.inv(x[seen].T @ x[seen])))
            expected = np.r_[slopes, errors[1:], np.sqrt(variance)]
            np.testing.assert_allclose(np.hstack(found), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("shape", [SMALL_WIDE, TALL], ids=["wide", "tall"])
@pytest.mark.parametrize("keywords", [{}, {"whiten": True, "noise": "per-study"}])
def test_covariates_cost_what_leaving_out_samples_would(shape, keywords):
    """The data beside the covariates are a complete study of fewer samples, turned."""
    studies, turned = gappy_studies(**shape, effect=2, absent=0, scattered=(0, 0, 0)), []
    for study in studies.values():
        beside = np.linalg.qr(fixed_columns(study, COVARIATES), "complete")[0][:, 4:]
        centred = np.linalg.qr(np.ones((len(study) - 3, 1)), "complete")[0][:, 1:]
        turned.append(centred @ beside.T @ study.to_numpy())
    fit, plain = fitted(studies, covariates=COVARIATES, **keywords), fitted(turned, **keywords)
    assert "gaps" not in fit.attrs
    assert plain.attrs["format_version"] == 1
    reach = 5e-3 if keywords else 1e-5
    assert gram_error(*(each["estimates/shared_loadings"] for each in (fit, plain))) < reach
    for found, expected in zip(
        *(by_study(f, "specific_loadings") for f in (fit, plain)), strict=True
    ):
        assert gram_error(found, expected) < reach
    noises = (by_study(each, "noise_variance") for each in (fit, plain))
    np.testing.assert_allclose(*noises, rtol=10 * reach)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"whiten": True}, {"noise": "per-study", "whiten": True}, {"calibration": "mean"}],
)
@pytest.mark.slow
def test_one_gap_changes_almost_nothing(keywords):
    studies = gappy_studies(**SMALL_WIDE, absent=0, scattered=(0, 0, 0))
    studies["a"][0, 0] = studies["a"][:, 0].mean()
    complete = fitted(studies, **keywords)
    studies["a"][0, 0] = np.nan
    fit = fitted(studies, **keywords)
    assert fit.attrs["gaps"]["a"] == {"absent_genes": 0, "missing_values": 1}
    found = variables_of(fit)
    for path, values in variables_of(complete).items():
        if "calibration" in keywords and ("noise" in path or "inflation" in path):
            np.testing.assert_allclose(np.mean(found[path]), np.mean(values), rtol=0.05)
        elif path.startswith("/estimates"):
            np.testing.assert_allclose(found[path][1:], values[1:], 5e-3, 1e-3, err_msg=path)
    # With gaps, the prior's units are the noise of the second fit, and otherwise of the first.
    reach = 2e-2 if "whiten" in keywords else 5e-3
    for name, value in complete.attrs["prior"].items():
        np.testing.assert_allclose(fit.attrs["prior"][name], value, rtol=reach)


@pytest.mark.slow
def test_a_sample_of_the_genes_gives_nearly_the_same_prior(monkeypatch):
    studies = gappy_studies(**SMALL_WIDE)
    expected = fitted(studies)
    set_sizes(monkeypatch, most_prior_genes=200)
    fit = fitted(studies)
    assert fit.attrs["prior"] != expected.attrs["prior"]
    for name, value in expected.attrs["prior"].items():
        np.testing.assert_allclose(fit.attrs["prior"][name], value, rtol=0.15)
    noises = (each["estimates/noise_variance"].mean() for each in (fit, expected))
    np.testing.assert_allclose(*noises, rtol=2e-3)


def test_noise_by_study_is_the_fixed_point_of_weighted_regressions():
    studies = gappy_studies(**TALL, effect=1)
    studies["b"] = studies["b"] + 2 * np.random.default_rng(0).normal(size=studies["b"].shape)
    fit = fitted(studies, noise="per-study", calibration="none", covariates=COVARIATES)
    prior, noise = fit.attrs["prior"], np.array(by_study(fit, "noise_variance"))
    for gene in GENES:
        shared = fit["estimates/shared_loadings"].to_numpy()[gene]
        prior["shared_precision"] = 4 / (prior["loading_variance"] + shared @ shared)
        plain = gene_by_gene(fit, studies, gene, COVARIATES, np.nan_to_num(1 / noise[:, gene]))
        np.testing.assert_allclose(shared, plain.mean[:3], atol=1e-5)
        for s, residuals in enumerate(plain.residuals):
            own = plain.mean[plain.specific_columns[s]]
            squares = 1 + residuals @ residuals + prior["specific_precisions"][s] * own @ own
            expected = squares / (1 + len(residuals) - 3) if plain.has[s] else np.nan
            np.testing.assert_allclose(noise[s, gene], expected, rtol=1e-4)


@pytest.mark.parametrize("noise", ["pooled", "per-study"])
def test_draws_have_the_plain_posterior(noise):
    studies = gappy_studies(**SMALL_WIDE, scattered=(0.6, 0, 0.3))
    fit = fitted(studies, calibration="none", noise=noise)
    drawn = bd.sample(fit, genes=[f"g{j}" for j in range(8)], draws=3000)["posterior"]
    prior, precision = fit.attrs["prior"], fit.attrs["prior"]["shared_precision"]
    for gene in range(8):
        prior["shared_precision"] = precision / float(fit["estimates/noise_variance"][gene])
        variances = np.array([each[gene] for each in by_study(fit, "noise_variance")])
        plain = gene_by_gene(fit, studies, gene, weights=np.nan_to_num(1 / variances))
        values, columns = [drawn["shared_loadings"][0, :, gene]], [np.arange(3)]
        for name, has, own in zip("abc", plain.has, plain.specific_columns, strict=True):
            specific = drawn[name]["specific_loadings"][0, :, gene]
            assert specific.notnull().all() if has else specific.isnull().all()
            values, columns = values + [specific] * int(has), columns + [own] * int(has)
        columns = np.concatenate(columns)
        root = np.linalg.cholesky(plain.inverse[np.ix_(columns, columns)])
        standard = np.linalg.solve(root, (np.hstack(values) - plain.mean[columns]).T)
        # With noise by study the variances are less sure, and the prior is the gene's own.
        reach = 0.15 if noise == "pooled" else 0.4
        np.testing.assert_allclose(standard.mean(1), 0, atol=reach)
        np.testing.assert_allclose(np.cov(standard), np.eye(len(columns)), atol=reach)


@pytest.mark.parametrize("keywords", [{}, {"noise": "per-study", "whiten": True}])
@pytest.mark.slow
def test_a_prepared_store_needs_no_keyword_and_sample_needs_no_data(tmp_path, keywords):
    studies = gappy_studies(**SMALL_WIDE, effect=1)
    bd.prepare(studies, tmp_path / "studies", min_studies=1, missing="keep")
    keywords = RANKS | keywords | {"covariates": COVARIATES}
    fit = bd.fit(tmp_path / "studies", tmp_path / "fit", draws=12, **keywords)
    assert fit.attrs["gaps"] == bd.open_studies(tmp_path / "studies").attrs["gaps"]
    in_memory = bd.fit(studies, missing="keep", draws=0, **keywords).sel(gene=fit["gene"].values)
    assert gram_error(*(each["estimates/shared_loadings"] for each in (fit, in_memory))) < 1e-4
    assert_identical(bd.sample(fit, tmp_path / "copy", draws=12), fit)
    genes = fit["gene"].to_numpy()[[490, 3, 300]]
    alone, expected = (
        variables_of(each["posterior"])
        for each in (bd.sample(fit, genes=genes, draws=12), fit.sel(gene=genes))
    )
    for path, values in expected.items():
        np.testing.assert_allclose(alone[path], values, rtol=1e-4, atol=1e-5, err_msg=path)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [SMALL_WIDE, TALL], ids=["wide", "tall"])
@pytest.mark.parametrize(
    ("names", "keywords"),
    [
        ("abc", {"shared_rank": 0, "noise": "per-study", "calibration": "max"}),
        ("abc", {"specific_ranks": 0, "whiten": True, "covariates": COVARIATES}),
        ("a", {"specific_ranks": 0, "center": False, "calibration": "mean"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no value in any")
def test_ranks_of_0_and_a_single_study(shape, names, keywords):
    studies = {name: study for name, study in gappy_studies(**shape).items() if name in names}
    fit = fitted(studies, draws=5, **keywords)
    measured = fit["estimates/a/measured"]
    for path, values in variables_of(fit.isel(gene=measured.to_numpy())).items():
        if not re.search("/[bc]/|diagnostics", path):
            assert np.isfinite(values).all(), path
    assert bd.reconstruct(fit, "a")["upper"].notnull().all()
    for interval in ("analytic", "draws"):
        found = bd.correlation(fit, part="total", study="a", interval=interval, level=0.5)["upper"]
        np.testing.assert_array_equal(found.notnull().any("other_gene"), measured)
