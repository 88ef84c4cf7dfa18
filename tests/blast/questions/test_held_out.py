import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.fits import FIXED, CountingStore, small_studies, stored_simulation
from support.gaussian import DenseGaussian
from zarr.storage import LocalStore

import blast_dask as bd


def test_split_divides_samples_and_keeps_their_metadata(tmp_path):
    coords = {"obs": [f"s{i}" for i in range(50)], "age": ("obs", np.arange(50))}
    arrays = small_studies([50, 50, 50], 30)
    sources = {
        name: xr.DataArray(y, coords | {"gene": [f"g{j}" for j in range(30)]}, ("obs", "gene"))
        for name, y in zip("cab", arrays, strict=True)
    }
    studies = bd.prepare(sources, tmp_path / "studies.zarr", top_genes=20)
    train, test = bd.split(tmp_path / "studies.zarr")
    for name in "cab":
        parts = [part[name]["expression"] for part in (train, test)]
        assert [len(part) for part in parts] == [40, 10]
        assert all(part.chunks and (np.diff(part["age"]) > 0).all() for part in parts)
        xr.testing.assert_equal(xr.concat(parts, "obs").sortby("age"), studies[name]["expression"])
    fit = bd.fit(train, shared_rank=2, specific_ranks=1, draws=0)
    assert fit.attrs["studies"] == list("cab")
    assert fit.attrs["studies_settings"] == studies.attrs["settings"]
    np.testing.assert_array_equal(bd.project(fit, test, "a")["age"], test["a"]["age"])
    assert bd.split(studies)[1].equals(test)
    assert not bd.split(studies, seed=1)[1].equals(test)
    assert list(test["a"]["age"].values) != list(test["b"]["age"].values)


def test_split_reads_nothing(tmp_path):
    store = CountingStore(LocalStore(stored_simulation(tmp_path / "s", samples=20, genes=30)))
    test = bd.split(store)[1]
    assert not store.sizes
    test.compute()
    assert store.sizes


@pytest.mark.parametrize(("fraction", "message"), [(20, "between 0 and 1"), (0.9, "too few")])
def test_split_refuses(fraction, message):
    with pytest.raises(bd.BlastError, match=message):
        bd.split(small_studies([10, 10, 10], 8), fraction)


@pytest.mark.parametrize("chunks", [{}, {"obs": 4}, {"obs": 5, "gene": 7}])
def test_evaluate_matches_a_dense_version(chunks):
    train, test = bd.split([y + 7.0 for y in small_studies([60, 50, 70], 30)])
    fit = bd.fit(train, shared_rank=3, specific_ranks=2, scale=True, draws=0)
    values = test["study_2"]["expression"].to_pandas().astype(float)
    hidden = bd.evaluate(fit, test)["gene"].to_numpy()
    values.loc[values.index[0], [hidden[0], values.columns.difference(hidden)[0]]] = np.nan
    values[hidden[1]] = 0.1
    data = xr.DataArray(values.drop(columns=hidden[2]).iloc[:, ::-1])
    values[hidden[2]] = np.nan
    found = bd.evaluate(fit, {"study_2": data.chunk(chunks) if chunks else data}, level=0.8)

    dense, targets = DenseGaussian(fit, "study_2"), hidden.astype(int)
    mean, lower, upper = np.stack([dense.predict(row, targets, 0.8) for row in values.values], 1)
    truth = values[hidden]
    known = train["study_2"]["expression"].to_pandas().astype(float)[hidden]
    variance = ((pd.concat([known, truth]) - known.mean()) ** 2).mean()
    errors = ((truth - mean) ** 2).mean() / variance
    assert len(hidden) == 15
    np.testing.assert_allclose(found["gene_error"][0], errors, rtol=1e-5)
    expected = {
        "normalized_error": errors.mean(),
        "coverage": ((lower <= truth) & (truth <= upper)).sum().sum() / truth.count().sum(),
        "log_likelihood": sum(map(dense.log_likelihood, values.values)),
        "samples": 10,
    }
    assert {name: found[name].item() for name in expected} == pytest.approx(expected, rel=1e-5)


def test_a_few_test_samples_that_agree_do_not_spoil_the_error():
    studies = small_studies([63, 50, 70], 60)
    fit = bd.fit([studies[0][3:], *studies[1:]], shared_rank=3, specific_ranks=2, draws=0)
    alike = studies[0][:1] + np.float32([[0], [1e-3], [2e-3]])
    assert bd.evaluate(fit, {"study_1": alike})["normalized_error"].item() < 0.6


def test_intervals_cover_quiet_and_noisy_samples_alike():
    studies, random = small_studies([300, 50, 70], 200), np.random.default_rng(0)
    fit = bd.fit([studies[0][:40], *studies[1:]], shared_rank=3, specific_ranks=2, draws=0)
    for extra in (0, 2):
        new = studies[0][40:] + extra * random.normal(size=(260, 200))
        assert 0.93 < bd.evaluate(fit, {"study_1": new})["coverage"].item() < 0.965


@pytest.mark.slow
def test_cellbench_coverage_and_selected_ranks(shared):
    files = sorted((shared / "data/cellbench").glob("*.tsv.gz"))
    train, test = bd.split(bd.prepare(files, None, counts=True, top_genes=3000, rank_normal=True))
    by_jic = bd.evaluate(bd.fit(train, draws=0, **FIXED), test)
    selected = bd.evaluate(bd.fit(train, draws=0), test)
    for result in (by_jic, selected):
        assert pd.Series(result["coverage"]).between(0.925, 0.97).all()
    assert (selected["log_likelihood"] > by_jic["log_likelihood"]).all()
