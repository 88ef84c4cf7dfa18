"""Entries that allow for misfit, and differences between studies, against the samples and truth."""

import json
import shutil
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm
from support.fits import FIXED, small_studies
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.blast.mathematics import sketch

RANKS = FIXED | {"shared_rank": 3, "specific_ranks": 1, "draws": 0}
TOTAL = {"part": "total", "study": "a"}


def population(study, genes=120):
    """Return a root of the covariance. Studies differ a little, and no factor explains 0 and 1."""
    shared = np.random.default_rng(0).normal(size=(genes, 3))
    random = np.random.default_rng(study + 1)
    pair = 3 * np.isin(np.arange(genes), [0, 1])[:, None]
    drifted = shared + 0.3 * random.normal(size=shared.shape)
    weak = 0.15 * random.normal(size=(genes, 30))
    return np.hstack([drifted, random.normal(size=(genes, 1)), pair, weak, np.eye(genes)])


def unruly_studies(samples, genes=120, seed=0):
    random, roots = np.random.default_rng(seed), [population(s, genes) for s in range(3)]
    return {
        name: (5 + random.normal(size=(samples, root.shape[1])) @ root.T).astype("f4")
        for name, root in zip("abc", roots, strict=True)
    }


def as_correlation(covariance):
    return covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))


def covered(found, truth):
    inside = (found["lower"] <= truth) & (truth <= found["upper"])
    return inside.to_numpy()[np.triu_indices(len(truth), 1)].mean()


@pytest.fixture(scope="module")
def studies():
    return unruly_studies(600)


@pytest.fixture(scope="module")
def fit(studies):
    return bd.fit(studies, **RANKS)


@pytest.mark.parametrize("function", [bd.covariance, bd.correlation])
def test_intervals_cover_where_the_model_is_wrong(fit, function):
    truth = population(0) @ population(0).T
    truth = as_correlation(truth) if function is bd.correlation else truth
    found, plain = (function(fit, **TOTAL, misfit=m).compute() for m in (True, False))
    assert covered(plain, truth) < 0.7
    assert 0.92 < covered(found, truth) < 0.98
    assert (found["lower"] <= truth).values.diagonal().mean() > 0.9
    assert (found["upper"] >= truth - 1e-9).values.diagonal().mean() > 0.9
    assert found["lower"][0, 1] < truth[0, 1] < found["upper"][0, 1]
    assert plain["upper"][0, 1] < truth[0, 1] / 2


@pytest.mark.parametrize("part", ["shared", "specific", "total"])
@pytest.mark.parametrize("function", [bd.covariance, bd.correlation])
def test_little_changes_where_the_model_holds(function, part):
    studies = dict(zip("abc", small_studies([200] * 3, 150, 3, [1] * 3), strict=True))
    fit = bd.fit(studies, **RANKS)
    found, plain = (function(fit, part=part, study="a", misfit=m).compute() for m in (True, False))
    width = plain["upper"] - plain["lower"] + 1e-12
    assert np.mean(abs(found["estimate"] - plain["estimate"]) / width) < 0.05
    assert 0.97 < np.median((found["upper"] - found["lower"]) / width) < 1.25


def test_a_pair_that_every_study_shows_is_shared_and_not_specific(fit):
    roots = [population(study) for study in range(3)]
    truth = np.mean([as_correlation(root @ root.T)[0, 1] for root in roots])
    shared = bd.correlation(fit, "0", "1").compute()
    assert bd.correlation(fit, "0", "1", misfit=False)["upper"] < 0.3 < shared["lower"]
    assert shared["lower"] < truth < shared["upper"]
    assert bd.correlation(fit, "0", "1", part="specific", study="a")["lower"] <= 0


def test_a_study_without_factors_of_its_own_has_no_specific_edge(studies):
    fit = bd.fit(studies, **RANKS | {"specific_ranks": 0})
    assert not bd.network(fit, part="specific", study="a", threshold=0.01).sizes["edge"]
    found = bd.correlation(fit, part="specific", study="a").compute()
    assert np.median(found["upper"] - found["lower"]) > 0.2


@pytest.mark.parametrize("part", ["shared", "specific", "total"])
def test_a_network_has_the_strong_and_sure_pairs_of_the_matrix(fit, part, monkeypatch):
    set_sizes(monkeypatch, network_block_genes=50)
    keywords = {"part": part, "study": "a"}
    dense, found = bd.correlation(fit, **keywords).compute(), bd.network(fit, **keywords)
    strong = (abs(dense["estimate"]) > 0.5) & ((dense["lower"] > 0) | (dense["upper"] < 0))
    ends = tuple(found[end].to_numpy().astype(int) for end in ("source", "target"))
    np.testing.assert_array_equal(ends, np.nonzero(np.triu(strong, 1)))
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(found[name], dense[name].to_numpy()[ends], atol=1e-9)


@pytest.mark.parametrize(("samples", "genes"), [(40, 300), (150, 40)], ids=["wide", "tall"])
@pytest.mark.parametrize("adjusted", [False, True])
def test_observed_is_the_samples_own(samples, genes, adjusted, tmp_path, monkeypatch):
    set_sizes(monkeypatch, panel_bytes=8000, narrowest_panel=8, most_coded_levels=2)
    studies, random = unruly_studies(samples, genes), np.random.default_rng(0)
    age, batch = random.normal(size=samples), np.array(list("xyz") * samples)[:samples]
    coords = {"age": ("obs", age), "batch": ("obs", batch)}
    given = {name: xr.DataArray(y, coords, ("obs", "gene")) for name, y in studies.items()}
    covariates = ["age", "batch"] if adjusted else None
    fit = bd.fit(given, tmp_path / "fit.zarr", covariates=covariates, **RANKS)
    design = np.c_[pd.get_dummies(batch), age] if adjusted else np.ones((samples, 1))
    left = studies["a"] - design @ np.linalg.lstsq(design, studies["a"].astype(float))[0]
    expected = left.T @ left / (samples - design.shape[1])
    np.testing.assert_allclose(bd.covariance(fit, **TOTAL)["observed"], expected, atol=2e-3)
    found = bd.correlation(fit, **TOTAL)["observed"]
    np.testing.assert_allclose(found, as_correlation(expected), atol=2e-4)
    kurtosis = np.mean(left**4, axis=0) / np.mean(left**2, axis=0) ** 2
    np.testing.assert_allclose(fit["statistics/a/kurtosis"], kurtosis, rtol=1e-4)


@pytest.mark.parametrize(("samples", "genes"), [(100, 320), (600, 120)], ids=["wide", "tall"])
def test_gaps_neither_shrink_the_observed_nor_spoil_coverage(samples, genes):
    studies = unruly_studies(samples, genes)
    values = studies["a"]
    values[np.random.default_rng(0).random(values.shape) < 0.15] = np.nan
    values[: samples // 3, :30] = studies["b"][:, 5] = np.nan
    fit = bd.fit(studies, missing="keep", **RANKS)
    found, pairwise = bd.correlation(fit, **TOTAL).compute(), pd.DataFrame(values).corr().values
    for block in (np.s_[:30, :30], np.s_[30:, :]):
        slope = np.polyfit(pairwise[block].ravel(), found["observed"].values[block].ravel(), 1)[0]
        assert slope == pytest.approx(1, abs=0.04)
    root = population(0, genes)
    assert 0.92 < covered(found, as_correlation(root @ root.T)) < 0.985
    differences = bd.correlation(fit, ["4", "5"], "6", study="a", versus="b").compute()
    assert differences["p_value"].isnull().values.tolist() == [[False], [True]]


def test_a_sketch_of_many_samples_has_the_error_that_it_states(studies, monkeypatch):
    monkeypatch.setattr(sketch, "_MOST_ROWS", 128)
    fit = bd.fit(studies, **RANKS)
    assert fit["statistics/a/sketch"].shape == (120, 128 + 4)
    found, root = bd.correlation(fit, **TOTAL).compute(), population(0)
    assert 0.005 < np.std(found["observed"].values - np.corrcoef(studies["a"].T)) < 0.04
    assert 0.92 < covered(found, as_correlation(root @ root.T)) < 0.98
    assert sketch.sketch_variance(1280, 128) == pytest.approx(1 / 128 - 1 / 1280)


def test_no_column_of_a_sketch_is_a_sample_and_its_rotation_follows_from_the_data():
    studies = unruly_studies(30, 400)
    fit = bd.fit(studies, **RANKS)
    scores = np.hstack([fit[f"estimates/a/{kind}_scores"] for kind in ("shared", "specific")])
    values = (studies["a"] - studies["a"].mean(axis=0)) / studies["a"].std(axis=0)
    residuals = values - scores @ np.linalg.lstsq(scores, values)[0]
    stored = fit["statistics/a/sketch"].to_numpy()[:, 4:].astype(float)
    assert np.abs(np.corrcoef(residuals, stored.T)[:30, 30:]).max() < 0.8
    studies["a"][0, 0] += 1e-3
    other = bd.fit(studies, **RANKS)["statistics/a/sketch"].to_numpy()[:, 4:]
    assert abs(np.corrcoef(stored.ravel(), other.ravel())[0, 1]) < 0.2


@pytest.mark.parametrize("tails", [None, 5])
def test_differences_between_parts_of_one_study_are_chance(tails):
    random, root, shares = np.random.default_rng(0), population(0), []
    for _ in range(4):
        values = random.normal(size=(800, root.shape[1])) @ root.T
        if tails:
            values *= np.sqrt(tails / random.chisquare(tails, (800, 1)))
        fit = bd.fit({"a": values[:200], "b": values[200:]}, **RANKS)
        p_values = bd.correlation(fit, versus="b")["p_value"].to_numpy()
        shares.append(np.mean(p_values[np.triu_indices(120, 1)] < 0.05))
    assert 0.025 < np.mean(shares) < 0.075


def test_differences_are_those_of_the_samples(studies, fit):
    found = bd.correlation(fit, study="a", versus="c").compute()
    a, c = (np.corrcoef(studies[name].T) for name in "ac")
    np.testing.assert_allclose(found["estimate"], a - c, atol=3e-4)
    np.testing.assert_allclose(found["observed_versus"], c, atol=2e-4)
    pairs = np.triu_indices(120, 1)
    fishers = np.abs(np.arctanh(a[pairs]) - np.arctanh(c[pairs])) / np.sqrt(2 / 597)
    ours = norm.isf(found["p_value"].to_numpy()[pairs] / 2)
    np.testing.assert_allclose(ours[fishers < 20], fishers[fishers < 20], rtol=0.06, atol=0.01)
    truth = [as_correlation(population(s) @ population(s).T) for s in (0, 2)]
    assert 0.92 < covered(found, truth[0] - truth[1]) < 0.98


def test_samples_that_are_not_independent_get_no_test(studies):
    donors = {"donor_id": ("obs", np.arange(100).astype(str).repeat(6))}
    fit = bd.fit({n: xr.DataArray(y, donors, ("obs", "gene")) for n, y in studies.items()}, **RANKS)
    with pytest.raises(bd.BlastError, match="several samples for each 'donor_id'"):
        bd.correlation(fit, study="a", versus="b")
    found = bd.correlation(fit, study="a", versus="b", interval=None)
    assert list(found) == ["estimate", "observed", "observed_versus"]
    counts = {n: np.random.default_rng(0).poisson(np.exp(y[:90] / 6)) for n, y in studies.items()}
    cells = bd.fit(bd.prepare(counts, None, counts=True, cells=True), **RANKS)
    with pytest.raises(bd.BlastError, match="consists of cells"):
        bd.correlation(cells, study="a", versus="b")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"versus": "b"}, "Name the study to compare with 'b'"),
        ({"study": "b", "versus": "b"}, "Name the study"),
        ({"study": "a", "versus": "liver"}, "no study 'liver'"),
        ({"study": "a", "versus": "b", "part": "specific"}, "compares the total"),
        ({"misfit": "yes"}, "not an option"),
    ],
)
def test_bad_arguments_are_explained(fit, keywords, message):
    with pytest.raises(bd.BlastError, match=message):
        bd.correlation(fit, **keywords)


def test_a_store_is_read_late_and_any_blocks_and_genes_agree(studies, fit, tmp_path, monkeypatch):
    bd.fit(studies, tmp_path / "fit.zarr", **RANKS)
    genes, cases = ["17", "0", "99", "1"], [{}, TOTAL, {"study": "a", "versus": "b"}]
    expected = [bd.correlation(fit, **each).compute().sel(gene=genes) for each in cases]
    set_sizes(monkeypatch, covariance_block_values=400, covariance_tile_values=800)

    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        lazy = [bd.correlation(tmp_path / "fit.zarr", genes, fit["gene"], **each) for each in cases]
    for found, wanted in zip(dask.compute(*lazy), expected, strict=True):
        xr.testing.assert_allclose(found, wanted, atol=1e-9)
    few = bd.correlation(bd.rotate(fit).sel(gene=genes)).compute()
    xr.testing.assert_allclose(few, expected[0].sel(other_gene=genes), atol=1e-9)


def test_an_older_fit_answers_as_before_and_says_what_it_lacks(studies, tmp_path):
    path = tmp_path / "fit.zarr"
    fit = bd.fit(studies, path, **RANKS | {"noise": "per-study", "draws": 200}).compute()
    root = json.loads((path / "zarr.json").read_text())
    for group, name in (("diagnostics", "misfit_priors"), ("posterior", "noise_variance")):
        root["attributes"]["arrays"][group].remove(name)
        shutil.rmtree(path / group / name)
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.warns(bd.BlastWarning, match="earlier release.*Make the fit again"):
        found = bd.correlation(path, ["0", "1", "2"]).compute()
    expected = bd.correlation(fit, ["0", "1", "2"], misfit=False).compute()
    xr.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(bd.BlastError, match="Make it again"):
        bd.correlation(path, study="a", versus="b")


@pytest.mark.parametrize(
    ("sizes", "shared", "specific"),
    [([40], 2, 1), ([30, 30], 0, 0), ([60, 3, 5], 2, [1, 0, 0]), ([25] * 18, 3, 0)],
    ids=["one study", "no factors", "tiny studies", "many studies"],
)
def test_unusual_fits_and_genes_give_ordered_bounds(sizes, shared, specific):
    studies = small_studies(sizes, 30, 3, [1] * len(sizes))
    for values in studies:
        values[:, 0], values[:, 2] = 7, values[:, 1]
    fit = bd.fit(studies, **RANKS | {"shared_rank": shared, "specific_ranks": specific})
    for part in ("shared", "specific", "total"):
        for function in (bd.covariance, bd.correlation):
            found = function(fit, part=part, study=fit.attrs["studies"][-1]).compute()
            assert (found["lower"] <= found["estimate"]).all()
            assert (found["estimate"] <= found["upper"]).all()
            np.testing.assert_allclose(found["upper"], found["upper"].T, atol=1e-6)
        assert found["upper"].max() <= 1
        assert not found["estimate"][0, 1:].any()
    assert bd.correlation(fit, "1", "2", part="total", study="study_1")["estimate"] > 0.9


@pytest.mark.slow
def test_real_pairs_that_the_model_alone_gets_wrong(shared):
    def fitted(folder):
        files = sorted((shared / "data" / folder).glob("*.tsv.gz"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bd.BlastWarning)
            return bd.fit(bd.prepare(files, None), draws=0)

    assert bd.correlation(fitted("ovarian"), "COL14A1", "EZH1")["lower"] > 0.3
    found = bd.correlation(fitted("breast"), "NEK2", "DTL", part="total", study="VDX").compute()
    assert found["observed"].item() == pytest.approx(0.04, abs=0.005)
    assert found["lower"] < 0.04 < found["upper"] < 0.3
