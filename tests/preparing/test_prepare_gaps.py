"""Genes that some studies lack and values that are missing, against pandas' outer join."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.store.arrays import behind


def platforms(samples=12, genes=200, gaps=0.05):
    """Three studies that each have 70% of the genes, in an order of their own."""
    rng, frames = np.random.default_rng(0), {}
    spread = rng.uniform(0.5, 2, genes)
    for name in "abc":
        own = rng.permutation(genes)[: int(0.7 * genes)]
        values = (rng.normal(size=(samples, genes)) * spread).astype(np.float32)[:, own]
        values[rng.random(values.shape) < gaps] = np.nan
        frames[name] = pd.DataFrame(values, [f"{name}{i}" for i in range(samples)], own)
    return {name: frame.add_prefix("g") for name, frame in frames.items()}


def listed_by(frames):
    return pd.DataFrame({n: pd.Series(1, f.columns) for n, f in frames.items()}).notna()


def assert_holds(tree, frames):
    for name, frame in frames.items():
        expected = frame.reindex(columns=tree["gene"].values)
        np.testing.assert_allclose(tree[name]["expression"], expected, atol=2e-6)


@pytest.mark.parametrize("rank_normal", [False, True])
@pytest.mark.parametrize("shape", [(12, 400), (150, 120)], ids=["wide", "tall"])
def test_gaps_stay_where_they_were(tmp_path, monkeypatch, shape, rank_normal):
    set_sizes(monkeypatch, band_values=4000, smallest_panel_bytes=512, narrowest_panel=4)
    frames, path = platforms(*shape), tmp_path / "s.zarr"
    tree = bd.prepare(frames, path, min_studies=2, missing="keep", rank_normal=rank_normal)
    has = listed_by(frames)
    assert sorted(tree["gene"].values) == sorted(has.index[has.sum(axis=1) >= 2])
    has = has.loc[tree["gene"].values]
    assert has.sum(axis=1).is_monotonic_decreasing
    assert (has != has.shift()).any(axis=1).sum() == len(has.drop_duplicates()) == 4
    if rank_normal:
        frames = {n: (f.rank() / (f.count() + 1)).apply(norm.ppf) for n, f in frames.items()}
    assert_holds(tree, frames)
    assert tree.attrs["format_version"] == 2
    plain = xr.open_datatree(path, engine="zarr", consolidated=False)
    for name, frame in frames.items():
        own = frame[has.index[has[name]]]
        np.testing.assert_array_equal(tree[name]["measured"], has[name])
        np.testing.assert_array_equal(plain[name]["measured"], has[name])
        np.testing.assert_allclose(plain[name]["expression"], own, atol=2e-6)
        counts = {"absent_genes": (~has[name]).sum(), "missing_values": own.isna().sum().sum()}
        assert tree.attrs["gaps"][name] == counts
    plain.to_zarr(tmp_path / "copy.zarr", consolidated=False)


@pytest.mark.parametrize("shape", [(40, 3000), (1500, 300)], ids=["wide", "tall"])
def test_an_absent_gene_costs_no_disk_and_a_lost_chunk_is_no_gap(tmp_path, shape):
    frames = platforms(*shape, gaps=0)
    tree = bd.prepare(frames, tmp_path / "s.zarr", min_studies=1)
    chunks = [file for file in (tmp_path / "s.zarr/a/expression/c").rglob("*") if file.is_file()]
    assert sum(file.stat().st_size for file in chunks) < 1.06 * 4 * frames["a"].size
    array = pickle.loads(pickle.dumps(behind(tree["a"]["expression"].data)))
    buffer, region = array.new_buffer(), tuple(slice(0, size) for size in array.chunks)
    assert np.shares_memory(array.read(region, buffer), buffer)
    common = int(listed_by(frames).all(axis=1).sum())
    expected = frames["a"][tree["gene"].values[:common]]
    np.testing.assert_array_equal(array.first_genes(common).lazy(), expected)
    max(chunks).unlink()
    with pytest.raises(bd.StoreError, match="chunk is lost"):
        tree["a"]["expression"].compute()


def test_a_store_without_gaps_stays_at_version_1():
    complete = {"a": platforms(gaps=0)["a"]}
    tree = bd.prepare(complete, None, min_studies=1, missing="keep")
    assert tree.attrs["format_version"] == 1
    assert "gaps" not in tree.attrs
    assert tree.equals(bd.prepare(complete, None))


def test_without_keep_only_scattered_gaps_are_filled():
    frames = platforms()
    thin = listed_by(frames).all(axis=1).idxmax()
    frames["a"].loc[frames["a"].index[1:], thin] = np.nan
    tree = bd.prepare(frames, None, missing="mean")
    filled = {name: frame.fillna(frame.mean()) for name, frame in frames.items()}
    assert_holds(tree, filled | {"a": filled["a"].drop(columns=thin)})
    assert tree.attrs["preparation"]["genes_taken_as_absent"]["a"]["labels"] == [thin]
    assert {gaps["missing_values"] for gaps in tree.attrs["gaps"].values()} == {0}


def test_a_joined_table_and_a_store_give_what_the_files_give(tmp_path):
    frames, keywords = platforms(), {"min_studies": 2, "missing": "keep"}
    tree = bd.prepare(frames, tmp_path / "s.zarr", **keywords)
    joined = pd.concat([frame.assign(site=name, measured="x") for name, frame in frames.items()])
    grouped = bd.prepare(joined, None, group_by="site", **keywords)
    assert set(grouped["a"]["obs_measured"].values) == {"x"}
    for again in (grouped, bd.prepare(tmp_path / "s.zarr", None, **keywords)):
        assert again.attrs["gaps"] == tree.attrs["gaps"]
        assert_holds(again, frames)


def test_genes_are_selected_by_the_studies_that_have_them():
    frames = platforms()
    tree = bd.prepare(frames, None, min_studies=1, missing="keep", top_genes=30)
    ranks = pd.DataFrame({n: f.var().rank() / (f.shape[1] + 1) for n, f in frames.items()})
    assert set(tree["gene"].values) == set(ranks.mean(axis=1).nlargest(30).index)
    tree = bd.prepare(frames, None, min_studies=1, missing="keep", top_fraction=0.25)
    assert set(tree["gene"].values) == set(ranks.index[ranks.min(axis=1) > 0.75])


def test_new_studies_keep_every_training_gene_that_they_have():
    frames = platforms()
    trained = bd.prepare(frames, None, min_studies=2, missing="keep")
    new = {name: frames[name] for name in "ab"}
    tree = bd.prepare(new, None, like=trained)
    assert set(tree["gene"].values) == set(trained["gene"].values)
    assert_holds(tree, new)


def test_unknown_counts_are_kept_out_of_the_library_size():
    raw = pd.DataFrame([[1, np.nan, 3], [2, 2, 4]], columns=list("xyz"))
    tree = bd.prepare({"a": raw}, None, counts=True, missing="keep")
    assert_holds(tree, {"a": np.log2(1 + 1e6 * raw.div(raw.sum(axis=1), axis=0))})


def test_min_studies_is_checked_and_hides_no_mismatch():
    frames = platforms()
    with pytest.raises(bd.BlastError, match="min_studies=0"):
        bd.prepare(frames, None, min_studies=0)
    assert (
        bd.prepare(frames, None, min_studies=4).sizes["gene"] == listed_by(frames).all(axis=1).sum()
    )
    with pytest.raises(bd.BlastError, match="no genes in common"):
        bd.prepare(frames | {"c": frames["c"].add_prefix("id")}, None, min_studies=1)


def test_the_command_keeps_the_genes_of_two_ovarian_studies(shared, tmp_path, capsys):
    paths = sorted((shared / "data/ovarian").glob("*.tsv.gz"))
    options = ["--min-studies", "2", "--missing", "keep", "-o", str(tmp_path / "s.zarr")]
    assert main(["prepare", *map(str, paths), *options]) == 0
    assert "5,674 genes, of which all studies have 1,620" in capsys.readouterr().out
    raw = pd.read_table(paths[-1], index_col=0)
    assert_holds(bd.open_studies(tmp_path / "s.zarr"), {"GSE8842": raw})
