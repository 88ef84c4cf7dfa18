"""The kinds of input that `fit` takes, and those that it refuses."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from support.fits import TALL, WIDE, loadings_of, small_studies, worst_error
from support.sizes import set_sizes
from zarr.storage import MemoryStore

import blast_dask as bd

GENES = [f"gene{number}" for number in range(700)]


@pytest.fixture(scope="module")
def arrays():
    return small_studies(**WIDE)


@pytest.fixture(scope="module")
def expected(arrays):
    return loadings_of(bd.fit(arrays, draws=0))


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        np.ndarray.tolist,
        xr.DataArray,
        scipy.sparse.csc_array,
        lambda y: da.from_array(y, 30).map_blocks(scipy.sparse.csr_matrix),
        lambda y: xr.DataArray(y.T, dims=("gene", "cell")).chunk(gene=99),
        lambda y: pd.DataFrame(y, columns=GENES).astype("Float32"),
        lambda y: zarr.create_array(MemoryStore(), data=y, chunks=(10, 100), shards=(20, 300)),
        lambda y: zarr.create_array(MemoryStore(), data=y, chunks=(10, 100), zarr_format=2),
    ],
)
def test_kinds_of_array(arrays, expected, convert):
    assert worst_error(bd.fit([convert(y) for y in arrays], draws=0), expected) < 1e-5


def test_genes_are_matched_by_label_and_metadata_are_kept(tmp_path, arrays, expected):
    order = np.random.default_rng(0).permutation(700)
    extra = pd.DataFrame(arrays[2], columns=GENES).assign(unmatched=np.float32(1))
    coords = {"cell": [f"c{i}" for i in range(70)], "gene": GENES, "scale": ("cell", np.arange(70))}
    labelled = xr.DataArray(arrays[1], coords, ("cell", "gene")).assign_coords(
        kind=("cell", ["é"] * 70)
    )
    studies = {
        "z": pd.DataFrame(arrays[0], columns=GENES),
        "a b": labelled[:, order].chunk(40),
        "=1": extra.iloc[:, ::-1],
    }
    with pytest.warns(bd.BlastWarning, match="700 genes that all studies have.*1 of '=1'"):
        fit = bd.fit(studies, tmp_path, draws=0)
    assert fit.attrs["studies"] == list(fit["estimates"].children) == ["z", "a b", "=1"]
    assert list(fit["gene"].values) == GENES
    assert worst_error(fit, expected) < 1e-5
    scores = fit["estimates/a b/shared_scores"].sel(obs="c5")
    assert (scores["kind"].item(), scores["obs_scale"].item()) == ("é", 5)


def test_a_studies_store_however_it_is_opened(tmp_path):
    path = tmp_path / "studies.zarr"
    lazy = bd.simulate("small").studies
    bd.simulate("small", path)
    plain = xr.open_datatree(path, engine="zarr", consolidated=False)
    expected = loadings_of(bd.fit(lazy, draws=0))
    for studies in (path, str(path), bd.open_studies(path), plain, bd.open_studies(path).compute()):
        assert worst_error(bd.fit(studies, draws=0), expected) < 1e-6


@pytest.mark.parametrize("shape", [WIDE, TALL], ids=["wide", "tall"])
@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite(tmp_path, monkeypatch, shape, solver, value):
    set_sizes(monkeypatch, slab_budgets=[10_000])
    studies = small_studies(**shape)
    studies[1][65, 83] = value
    message = f"'study_2' has the value {value} at sample '65', gene '83'.*prepare"
    with pytest.raises(bd.BlastError, match=message):
        bd.fit(studies, tmp_path / "fit.zarr", solver=solver)
    assert not list(tmp_path.iterdir())


def test_a_bad_value_is_named_on_a_cluster_too(client, arrays):
    masked = np.ma.masked_equal(arrays[0], arrays[0][3, 7])
    with pytest.raises(bd.BlastError, match="nan at sample '3', gene '7'"):
        bd.fit([masked, *arrays[1:]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a, b: [], "no studies"),
        (lambda a, b: [a, b[:, 1:]], "'study_2' has 699 genes and study 'study_1' has 700"),
        (lambda a, b: [a, b[:1]], r"'study_2' has 1 sample\(s\).*leave it out.*exclude"),
        (lambda a, b: [a, b[:0]], r"'study_2' has 0 sample\(s\)"),
        (lambda a, b: [a, b[0]], r"shape \(700,\).*matrix"),
        (lambda a, b: [a, b.astype(complex)], "real numbers"),
        (lambda a, b: [a, np.ones_like(b)], "No gene varies in study 'study_2'"),
        (lambda a, b: [a, "b.tsv"], "prepare"),
        (lambda a, b: [a, pd.DataFrame(b, columns=GENES)], "Label all studies, or none"),
        (
            lambda a, b: [pd.DataFrame(a[:, :3], columns=["x", "y", "x"])],
            "duplicate gene labels: 'x'",
        ),
        (lambda a, b: [pd.DataFrame(a).assign(batch="b")], "not numbers: 'batch'"),
        (
            lambda a, b: [pd.DataFrame(y).add_prefix(p) for y, p in ((a, "A"), (b, "B"))],
            r"0 gene\(s\) in common.*'A0'.*'B0'",
        ),
        (lambda a, b: {"a/b": a}, "'a/b' cannot be a study name"),
        (lambda a, b: {"..": a}, "cannot be a study name"),
        (lambda a, b: {"shared_loadings": a}, "the store format uses that name"),
        (lambda a, b: {"Liver": a, "liver": b}, "cannot tell it from 'Liver'"),
        (lambda a, b: {1: a}, "not text"),
        (lambda a, b: "nowhere.zarr", "no store at nowhere.zarr"),
    ],
)
@pytest.mark.parametrize("solver", ["exact", "randomized"])
def test_bad_studies(tmp_path, arrays, make, message, solver):
    with pytest.raises(bd.BlastError, match=message):
        bd.fit(make(*arrays[:2]), tmp_path / "fit.zarr", solver=solver)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"specific_ranks": 49}, "'study_1' has 50 samples.*48 factors at most"),
        ({"shared_rank": 170, "specific_ranks": 9}, "180 samples.*factors at most beside"),
        ({"shared_rank": -1}, "shared_rank=-1.*0 or more"),
        ({"shared_rank": 2.5}, "whole number"),
        ({"shared_rank": 5, "max_rank": 4}, "max_rank=4 is below shared_rank=5"),
        ({"specific_ranks": [1, 2]}, "2 entries for 3 studies"),
        ({"specific_ranks": {"liver": 1}}, "names 'liver'"),
        ({"tau": 1}, "between 0 and 1"),
        ({"tau": float("nan")}, "between 0 and 1"),
        ({"center": "no"}, "center='no' is not an option"),
        ({"noise": "per_study"}, "'pooled', 'per-study'"),
        ({"draws": -1}, "draws=-1"),
        ({"seed": None}, "seed=None"),
        ({"prior_variance": 0}, "above 0"),
    ],
)
def test_bad_settings(arrays, keywords, message):
    with pytest.raises(bd.BlastError, match=message):
        bd.fit(arrays, **keywords)


@pytest.mark.parametrize("solver", ["exact", "randomized"])
def test_ranks_beyond_what_the_data_hold(arrays, solver):
    repeated = np.tile(arrays[1][:4], (10, 1))
    with pytest.raises(bd.BlastError, match="'study_2' varies in only 3 directions"):
        bd.fit([arrays[0], repeated], shared_rank=2, specific_ranks=3, solver=solver)
