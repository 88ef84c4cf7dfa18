"""The transforms and selections, against plain pandas and SciPy."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import sparse
from scipy.stats import norm
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.store.arrays import behind

RNG = np.random.default_rng


def frame(values, prefix="s", genes=None):
    genes = genes or [f"g{j}" for j in range(values.shape[1])]
    return pd.DataFrame(values, [f"{prefix}{i}" for i in range(len(values))], genes)


def counts(seed, samples, genes):
    rng = RNG(seed)
    return frame(rng.poisson(rng.gamma(1, 2, genes) + 0.2, (samples, genes)))


def stored(tree, name):
    return tree[name]["expression"].to_pandas()


def report(tree):
    return "\n".join(tree.attrs["preparation"]["report"])


def log_normalised(raw):
    return np.log1p(raw.div(raw.sum(axis=1), axis=0) * 1e4)


def assert_close(found, expected):
    assert list(found.index) == list(expected.index)
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found.to_numpy(), expected.to_numpy(float), rtol=2e-6, atol=2e-6)


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes small data span many bands and chunks."""
    set_sizes(monkeypatch, band_values=200, smallest_panel_bytes=512, narrowest_panel=4)


def test_defaults_match_by_label_and_change_no_value(tmp_path, caplog):
    a, b = frame(RNG(0).normal(size=(6, 9))), frame(RNG(1).normal(size=(5, 8))).iloc[:, ::-1]
    with caplog.at_level(logging.INFO, "blast_dask"):
        tree = bd.prepare([a, b], tmp_path / "s.zarr")
    assert list(tree.children) == ["study_1", "study_2"]
    assert tree["study_1"]["expression"].dtype == np.float32
    assert_close(stored(tree, "study_1"), a.iloc[:, :8])
    assert_close(stored(tree, "study_2"), b.iloc[:, ::-1])
    assert tree.attrs["preparation"]["unmatched_genes"]["study_1"]["labels"] == ["g8"]
    assert "8 in common" in caplog.text
    plain = xr.open_datatree(tmp_path / "s.zarr", engine="zarr", consolidated=False)
    assert_close(stored(plain, "study_2"), b.iloc[:, ::-1])


def test_without_a_store_the_same_tree_is_in_memory(tmp_path):
    sources = {"a": counts(0, 9, 7).assign(batch="x")}
    kept, loose = (bd.prepare(sources, s, counts=True) for s in (tmp_path / "s.zarr", None))
    assert isinstance(loose["a"]["expression"].data, np.ndarray)
    assert loose.equals(kept.compute())
    assert loose.attrs["preparation"] == kept.attrs["preparation"]


@pytest.mark.parametrize("rank_normal", [False, True])
@pytest.mark.parametrize("shape", [(90, 12), (11, 150)], ids=["tall", "wide"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_counts_in_many_blocks(tmp_path, small_blocks, form, shape, rank_normal):
    raw = {"a": counts(0, *shape), "b": counts(1, shape[0] + 3, shape[1])}
    sources = {name: form(values.to_numpy()) for name, values in raw.items()}
    top = shape[1] * 2 // 3
    tree = bd.prepare(
        sources, tmp_path / "s.zarr", counts=True, top_genes=top, rank_normal=rank_normal
    )
    logs = {name: log_normalised(values) for name, values in raw.items()}
    ranks = sum(values.var().rank() for values in logs.values()).reset_index(drop=True)
    chosen = sorted(ranks.nlargest(top).index)
    assert list(tree["gene"].values) == [str(at) for at in chosen]
    for name, values in logs.items():
        expected, found = values.iloc[:, chosen], tree[name]["expression"]
        if rank_normal:
            # Ties are judged on the float32 values that would otherwise be stored.
            plain = bd.prepare(raw[name], None, counts=True)["study_1"]["expression"]
            np.testing.assert_allclose(plain[:, chosen], expected, rtol=2e-6)
            expected = norm.ppf(plain[:, chosen].to_pandas().rank() / (len(values) + 1))
        np.testing.assert_allclose(found, expected, rtol=2e-6, atol=2e-6)
        by_sample, by_gene = found.data.numblocks
        assert (by_sample > 1, by_gene > 1) == (shape[0] > shape[1], shape[0] < shape[1])


@pytest.mark.parametrize("repeats", [False, True])
def test_sparse_counts_give_the_bits_of_dense_ones(monkeypatch, repeats, loops):
    anndata = pytest.importorskip("anndata")
    set_sizes(monkeypatch)
    raw = counts(0, 40, 30).astype(np.float32)
    raw.iloc[::3, 4], raw.iloc[1::3, 9], raw.iloc[5, :3], raw.iloc[[0, 20, 39]] = 32, 70_000, 2.5, 0
    data = anndata.AnnData(sparse.csr_matrix(raw), raw[[]].assign(k=[0, 1, 2, 3] * 10), raw.T[[]])
    keywords = {"counts": True, "top_genes": 20, "group_by": "k", "exclude": ["g7"]}
    keywords["gene_names"] = {"g1": "g2" if repeats else "x"}
    found, expected = (bd.prepare(s, None, **keywords) for s in (data, raw.assign(k=data.obs["k"])))
    assert "with no counts" in report(found)
    assert found.equals(expected)


def test_library_size_counts_genes_that_other_studies_lack():
    a, b = counts(0, 5, 10), counts(1, 4, 6)
    assert_close(
        stored(bd.prepare({"a": a, "b": b}, None, counts=True), "a"), log_normalised(a).iloc[:, :6]
    )


def test_top_fraction_is_the_intersection_of_each_study_s_top():
    scales = {"a": [9, 8, 7, 6, 1, 1, 1, 1], "b": [100, 900, 100, 800, 700, 600, 100, 100]}
    base = np.array([[-1.0], [0], [1]])
    tree = bd.prepare({n: frame(base * s) for n, s in scales.items()}, None, top_fraction=0.5)
    assert list(tree["gene"].values) == ["g1", "g3"]


def test_variances_survive_a_large_mean(small_blocks):
    values = 1e6 + RNG(0).normal(size=(300, 6)) * [1, 3, 1, 1, 2, 1]
    assert list(bd.prepare(frame(values), None, top_genes=2)["gene"].values) == ["g1", "g4"]


def test_rank_normal_averages_ties_and_ranks_only_what_is_observed():
    tree = bd.prepare(
        frame(np.array([[5, 1], [5, np.nan], [2, 1], [9, 4]])),
        None,
        rank_normal=True,
        missing="mean",
    )
    second = norm.ppf(np.array([1.5, 1.5, 3]) / 4)
    expected = [norm.ppf(np.array([2.5, 2.5, 1, 4]) / 5), np.insert(second, 1, second.mean())]
    np.testing.assert_allclose(stored(tree, "study_1").T, expected, atol=1e-6)


@pytest.fixture
def gappy():
    values = frame(RNG(0).normal(size=(60, 8)))
    values.iloc[[3, 50], 1] = values.iloc[:30, 2] = values.iloc[:31, 5] = np.nan
    return values


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_missing_values_take_the_study_s_mean(gappy, small_blocks, form):
    tree = bd.prepare({"a": form(gappy.to_numpy()), "b": np.ones((3, 8))}, None, missing="mean")
    expected = gappy.fillna(gappy.mean()).drop(columns="g5")
    np.testing.assert_allclose(stored(tree, "a"), expected, atol=1e-6)
    assert tree.attrs["preparation"]["studies"]["a"]["filled_values"] == 32
    assert "Dropped 1 gene missing in over half" in report(tree)


def test_missing_can_drop_or_stop(gappy):
    assert_close(stored(bd.prepare(gappy, None, missing="drop"), "study_1"), gappy.dropna(axis=1))
    with pytest.raises(bd.BlastError, match="sample 's0', gene 'g2': the value is missing"):
        bd.prepare(gappy, None, missing="error")


@pytest.mark.parametrize(
    ("value", "cause"),
    [(-1, "negative"), (np.nan, "zero or unknown"), (1e39, "infinite")],
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_what_cannot_be_a_count_is_refused_with_its_place(
    tmp_path, small_blocks, form, value, cause
):
    values = counts(0, 70, 9).to_numpy(float, copy=True)
    values[61, 4] = value
    with pytest.raises(bd.BlastError, match=f"'a', sample '61', gene '4': .*{cause}"):
        bd.prepare({"a": form(values)}, tmp_path / "s.zarr", counts=True, missing="mean")
    assert not (tmp_path / "s.zarr").exists()


def test_samples_without_counts_are_dropped_with_their_metadata(small_blocks):
    raw = counts(0, 50, 9)
    raw.iloc[[0, 31]] = 0
    tree = bd.prepare({"a": raw.assign(twin=raw.index)}, None, counts=True)
    assert "2 samples with no counts" in report(tree)
    assert_close(stored(tree, "a"), log_normalised(raw.drop(["s0", "s31"])))
    assert list(tree["a"]["twin"].values) == list(tree["a"]["obs"].values)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_repeated_genes_are_summed_if_counts_and_else_averaged(form):
    anndata = pytest.importorskip("anndata")
    raw = frame(counts(0, 6, 5).to_numpy(float), genes=["x", "y", "x", "z", "x"])

    def prepared(**keywords):
        obs, var = pd.DataFrame(index=raw.index), pd.DataFrame(index=raw.columns)
        return bd.prepare({"a": anndata.AnnData(form(raw.to_numpy()), obs, var)}, None, **keywords)

    summed = prepared(counts=True)
    assert_close(stored(summed, "a"), log_normalised(raw.T.groupby(level=0).sum().T))
    assert summed.attrs["preparation"]["merged_genes"]["a"]["labels"] == ["x"]
    raw.iloc[2, 0] = np.nan
    assert_close(stored(prepared(), "a"), raw.T.groupby(level=0).mean().T)


def test_genes_named_two_ways_are_shown():
    a, b = frame(np.eye(2), genes=["TP53", "EGFR"]), frame(np.eye(2), genes=["ENSG1", "ENSG2"])
    with pytest.raises(bd.BlastError, match=r"a has 'TP53'.*b has 'ENSG1'.*Ensembl"):
        bd.prepare({"a": a, "b": b}, None)
    few = counts(0, 3, 40)
    with pytest.warns(bd.BlastWarning, match="only 3 genes in common"):
        bd.prepare(
            [few, few.rename(columns=lambda g: g if g in ("g1", "g2", "g3") else g.upper())], None
        )


def test_only_sparse_values_are_compressed(tmp_path):
    sources = {"thin": np.eye(40), "full": RNG(0).normal(0, 0.2, (40, 40))}
    tree = bd.prepare(sources, tmp_path / "s.zarr")
    for name in sources:
        path = behind(tree[name]["expression"].data).location.path
        assert ("lz4" in (path / "zarr.json").read_text()) == (name == "thin")
        np.testing.assert_array_equal(zarr.open(path)[:], sources[name].astype("f4"))


def test_new_data_are_prepared_like_the_training_data(tmp_path):
    raw = counts(0, 30, 20)
    trained = bd.prepare({"a": raw}, tmp_path / "s.zarr", counts=True, top_genes=8)
    fit = xr.DataTree(xr.Dataset(coords={"gene": trained["gene"]}))
    fit.attrs = {"settings": {"seed": 0}, "studies_settings": trained.attrs["settings"]}
    for like in (trained, tmp_path / "s.zarr", fit):
        new = bd.prepare({"new": raw.iloc[[4], ::-1]}, None, like=like)
        np.testing.assert_array_equal(stored(new, "new"), stored(trained, "a").iloc[[4]])
    genes = list(trained["gene"].values)
    fewer = raw.drop(columns=genes[2])
    fewer.T.to_csv(tmp_path / "new.csv")
    new = bd.prepare(tmp_path / "new.csv", None, like=trained)
    assert_close(stored(new, "new"), log_normalised(fewer)[genes[:2] + genes[3:]])
    with pytest.raises(bd.BlastError, match="rank_normal=True conflicts with like="):
        bd.prepare(raw, None, like=trained, rank_normal=True)
    with pytest.raises(bd.BlastError, match="have no labels, but those of like= do"):
        bd.prepare(raw.to_numpy(), None, like=trained)


def test_like_by_position_and_by_rank():
    raw = RNG(0).normal(size=(30, 10))
    trained = bd.prepare(raw, None, top_genes=4, rank_normal=True)
    again = bd.prepare(raw, None, like=trained)
    xr.testing.assert_equal(again["study_1"]["expression"], trained["study_1"]["expression"])
    with pytest.raises(bd.BlastError, match="numbers differ"):
        bd.prepare(raw[:, :4], None, like=trained)
    with pytest.raises(bd.BlastError, match="only 3 samples"):
        bd.prepare(raw[:3], None, like=trained)


@pytest.mark.parametrize(
    ("sources", "keywords", "cause"),
    [
        ([], {}, "No sources"),
        ([[1, 2]], {}, "is a list"),
        (np.ones(3), {}, "a study is a matrix"),
        (np.ones((0, 3)), {}, "is empty"),
        (np.ones((2, 2), complex), {}, "not real numbers"),
        (sparse.coo_array((2, 10**9)), {}, "beyond the limit"),
        ([np.eye(2), np.eye(3)], {}, "numbers differ"),
        ([np.eye(2), frame(np.eye(2))], {}, "have no labels"),
        ({"a/b": np.eye(2)}, {}, "cannot be a study name"),
        (pd.DataFrame({"a": ["1", "2", "x"], "b": [1, 2, 3]}), {}, "numbers as text, such as 'x'"),
        (np.full((2, 2), np.nan), {}, "has any values"),
        (np.eye(2), {"top_genes": 0}, "top_genes=0"),
        (np.eye(2), {"top_fraction": 25}, "top_fraction=25"),
        (np.eye(2), {"top_genes": 1, "top_fraction": 0.5}, "only one"),
        (np.eye(2), {"missing": "zero"}, "missing='zero'"),
        (np.eye(2), {"layer": "counts"}, "applies to AnnData"),
        (np.eye(2), {"group_by": "batch"}, "no sample metadata 'batch'"),
    ],
)
def test_bad_input_leaves_an_old_store_as_it_was(tmp_path, sources, keywords, cause):
    bd.prepare({"old": np.eye(3)}, tmp_path / "s.zarr")
    with pytest.raises(bd.BlastError, match=cause):
        bd.prepare(sources, tmp_path / "s.zarr", overwrite=True, **keywords)
    np.testing.assert_array_equal(stored(bd.open_studies(tmp_path / "s.zarr"), "old"), np.eye(3))


def test_outputs_and_inputs_are_not_overwritten(tmp_path):
    path = tmp_path / "s.zarr"
    tree = bd.prepare(np.eye(3), path)
    with pytest.raises(bd.StoreError, match="already exists"):
        bd.prepare(np.eye(3), path)
    for source in (path, tree, tree["study_1"]["expression"]):
        with pytest.raises(bd.StoreError, match="overlap"):
            bd.prepare(source, path, overwrite=True)
