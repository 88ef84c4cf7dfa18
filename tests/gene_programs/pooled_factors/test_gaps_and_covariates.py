import numpy as np
import pytest
import xarray as xr
from support.dense_programs import matched
from support.fits import assert_identical

import blast_dask as bd
from blast_dask.gene_programs.pooled_factors import gene_fits as genes

SHAPES = {"wide": {"genes": 1500}, "tall": {"genes": 500, "samples": 1200}}


def altered(shape, *, absent=0.0, scattered=0.0, effect=0.0):
    """Studies in which the later half of the genes may be absent, and depth may drive all."""
    studies, truth = bd.simulate("subsets", **SHAPES[shape])
    random, arrays = np.random.default_rng(0), {}
    count = studies.sizes["gene"]
    effects = effect * random.normal(size=count)
    for name, node in studies.children.items():
        y = node["expression"].compute().astype(float)
        depth = random.normal(size=len(y))
        y += np.outer(depth, effects)
        y[:, count // 2 + np.flatnonzero(random.random(count // 2) < absent)] = np.nan
        y = y.where(random.random(y.shape) >= scattered)
        arrays[name] = y.assign_coords(depth=("obs", depth))
    kept = ~np.all([y.isnull().all("obs") for y in arrays.values()], axis=0)
    return {name: y[:, kept] for name, y in arrays.items()}, truth.isel(gene=kept).compute()


def share_right(found, truth):
    known = np.nan_to_num(found["loadings"].to_numpy())
    true, own, _ = matched(truth["loadings"].to_numpy(), known)
    expected = truth["score_variance"].to_numpy()[:, true] > 0
    return np.mean((found["status"].to_numpy()[:, own] == "active") == expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_loadings_are_those_of_a_regression_for_each_gene(shape, monkeypatch):
    studies, _ = altered(shape, absent=0.3, scattered=0.1, effect=1)
    fits, observed_fits = [], genes.observed_fits
    monkeypatch.setattr(
        "blast_dask.gene_programs.pooled_factors.steps.observed_fits",
        lambda *a: fits.append(observed_fits(*a)) or fits[0],
    )
    found = bd.programs(studies, covariates="depth", missing="keep")
    for gene in (3, -1, -2, -3):
        xs, ys = [], []
        for name, study in studies.items():
            y = study[:, gene].dropna("obs")
            if len(y):
                fixed = np.c_[np.ones(len(y)), y["depth"]]
                both = np.c_[y, found[f"studies/{name}/scores"].sel(obs=y["obs"].values)]
                both -= fixed @ np.linalg.lstsq(fixed, both)[0]
                xs.append(both[:, 1:])
                ys.append(both[:, 0] / both[:, 0].std(ddof=2))
        x, y = np.vstack(xs), np.concatenate(ys)
        loadings, (squares,), *_ = np.linalg.lstsq(x, y)
        noise = squares / (len(y) - 2 * len(ys) - x.shape[1])
        np.testing.assert_allclose(fits[0].estimates[gene], loadings, atol=1e-6)
        np.testing.assert_allclose(
            fits[0].errors[gene], noise * np.diag(np.linalg.inv(x.T @ x)), 1e-5
        )
        assert found["noise_variance"][gene] == pytest.approx(noise)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_what_no_active_study_measured_is_nan(shape, tmp_path):
    studies, truth = altered(shape, absent=0.3, scattered=0.05)
    found = bd.programs(studies, tmp_path, missing="keep")
    assert_identical(found, bd.programs(studies, missing="keep"))
    assert found.sizes["program"] == 14
    assert share_right(found, truth) >= 0.97
    measured = np.array([y.notnull().any("obs") for y in studies.values()])
    shown = measured.T @ (found["status"].to_numpy() == "active")
    assert 0.02 < np.mean(~shown) < 0.2
    for name in ("loadings", "lfsr"):
        np.testing.assert_array_equal(found[name].notnull(), shown)
    np.testing.assert_array_equal(found["studies/study_2/center"].notnull(), measured[1])
    partly = ~measured.all(axis=0)
    own = found["loadings"].fillna(0).to_numpy()[partly]
    assert np.median(np.abs(matched(truth["loadings"].to_numpy()[partly], own)[2])) > 0.9
    rare = found["gene"].to_numpy()[partly]
    table = bd.enrich(found, {"rare": rare})
    assert (table["size"] == shown[partly].sum(axis=0)[table["program"]]).all()
    assert len(bd.plot.program_genes(found, 13, count=5000).axes[0].patches) == shown[:, 13].sum()
    again = bd.replicate(found, studies["study_1"])
    assert list(again["status"] == "active") == list(found["status"][0] == "active")


def test_a_covariate_leaves_no_program():
    studies, truth = altered("wide", effect=1.5)
    plain, adjusted = bd.programs(studies), bd.programs(studies, covariates=["depth"])
    assert bd.associate(plain, "depth")["q_value"].min() < 1e-100
    assert bd.associate(adjusted, "depth")["p_value"].min() > 0.99
    assert (plain.sizes["program"], adjusted.sizes["program"]) == (15, 14)
    assert share_right(adjusted, truth) >= 0.97
    scores = bd.replicate(adjusted, studies["study_1"])["scores"]
    assert np.abs(xr.corr(scores, scores["depth"], "obs")).max() < 1e-6
    with pytest.raises(bd.BlastError, match="no sample metadata 'depth'"):
        bd.replicate(adjusted, studies["study_1"].to_pandas())


def test_nan_needs_the_keyword():
    with pytest.raises(bd.BlastError, match="missing='keep'"):
        bd.programs(altered("wide", scattered=0.01)[0])
