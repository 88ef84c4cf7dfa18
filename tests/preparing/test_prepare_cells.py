"""`prepare(cells=True)`: the sparse store and its readers, against the counts and a dense store."""

import anndata
import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import sparse
from support.faults import interrupted, stages_run
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.cli.clusters import local_cluster
from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.sweeps.slab_sizes import counts_layout
from blast_dask.engine.sweeps.sweeper import open_sweeper
from blast_dask.errors import SingleCellWarning
from blast_dask.store.location import Location
from blast_dask.studies.gathering import gather_studies

GENES = [f"g{n}" for n in range(60)]
RANKS = {"shared_rank": 2, "specific_ranks": 1, "draws": 0}


def table(seed, cells=150, level=1):
    random, loadings = np.random.default_rng(seed), np.random.default_rng(9).normal(0, 0.5, (2, 60))
    own = random.normal(0, 0.5, (1, 60))
    rates = np.exp(random.normal(size=(cells, 3)) @ np.vstack([loadings, own]))
    return pd.DataFrame(
        random.poisson(level * rates), [f"c{seed}_{n}" for n in range(cells)], GENES
    )


TABLES = {"a": table(0), "b": table(1)}


def annotated(frame, form=sparse.csr_matrix):
    obs, var = pd.DataFrame(index=frame.index), pd.DataFrame(index=frame.columns)
    return anndata.AnnData(form(frame.to_numpy(np.float32)), obs, var)


def assert_holds(study, frame):
    """`frame` has all the source's genes."""
    wanted = frame.reindex(index=study["obs"].values, columns=study["gene"].values)
    np.testing.assert_array_equal(study["counts"], wanted)
    logs = np.log1p(1e4 * wanted.div(frame.sum(axis=1)[wanted.index], axis=0))
    np.testing.assert_allclose(study["expression"], logs, rtol=1e-6)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    set_sizes(monkeypatch, band_values=1500, chunk_entries=700, slab_entries=900)


@pytest.mark.parametrize("form", ["csr", "csc", "dense", "text", "object", "bucket"])
def test_every_source_gives_its_counts(form, tmp_path):
    source, store = tmp_path / "a.h5ad", tmp_path / "s.zarr"
    forms = {"csc": sparse.csc_matrix, "dense": np.asarray}
    annotated(TABLES["a"], forms.get(form, sparse.csr_matrix)).write_h5ad(source)
    if form == "text":
        TABLES["a"].T.to_csv(source := tmp_path / "a.csv", index_label="gene")
    if form == "object":
        source, store = {"a": annotated(TABLES["a"])}, None
    if form == "bucket":
        store = f"memory://{tmp_path.name}"
    assert_holds(bd.prepare(source, store, cells=True, top_genes=25)["a"], TABLES["a"])


def test_anndata_opens_the_counts(tmp_path):
    annotated(TABLES["a"]).write_h5ad(tmp_path / "a.h5ad")
    assert main(["prepare", str(tmp_path / "a.h5ad"), "--cells", "-o", str(tmp_path / "s")]) == 0
    root = zarr.open_group(tmp_path / "s", mode="r")
    assert root.attrs["format_version"] == 5
    np.testing.assert_array_equal(anndata.io.read_elem(root["X"]).toarray(), TABLES["a"])
    backed = anndata.io.sparse_dataset(root["X"])
    np.testing.assert_array_equal(backed[5:40].toarray(), TABLES["a"][5:40])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_untidy_counts_are_put_in_order(loops):
    first, second = TABLES["a"].copy(), TABLES["b"].iloc[:, :4:-1].copy()
    first.iloc[3], first.iloc[4, :2], second.iloc[0, 0] = 0, 200, 70_000
    first.columns = ["g1", *GENES[1:]]
    given = {"a": annotated(first), "b": annotated(second)}
    given["b"].X.data[7], given["b"].obs["counts"] = 0, 1.5
    second[:] = given["b"].X.toarray().astype(int)
    cells = bd.prepare(given, None, cells=True, min_studies=1)
    assert cells["a"].sizes["obs"] == len(first) - 1
    assert_holds(cells["a"], first.T.groupby(level=0).sum().T)
    assert_holds(cells["b"], second)
    assert set(cells["b/obs_counts"].values) == {1.5}
    for member in gather_studies(cells).as_counts().members:
        block = member.values.read_sparse(slice(None)).counts
        assert block.has_canonical_format
        assert block.data.min() > 0


@pytest.mark.parametrize("fault", ["logs", "negative", "one fraction"])
@pytest.mark.parametrize("as_file", [False, True])
def test_counts_are_taken_from_where_they_are(fault, as_file, tmp_path, monkeypatch):
    set_sizes(monkeypatch, band_values=2**22, chunk_entries=2**18)
    data = annotated(table(0, 1200))
    data.layers["scaled"], data.layers["umis"] = data.X / 3, data.X.copy()
    if fault == "logs":
        data.X = data.X.log1p()
    else:
        data.X.data[-1] = -1 if fault == "negative" else data.X.data[-1] - 0.3
    data.write_h5ad(tmp_path / "a.h5ad")
    source = {"a": tmp_path / "a.h5ad" if as_file else data}
    if fault == "negative":
        with pytest.raises(bd.BlastError, match="the value -1 is negative"):
            bd.prepare(source, tmp_path / "s", cells=True)
        assert not (tmp_path / "s").exists()
    else:
        assert_holds(bd.prepare(source, tmp_path / "s")["a"], table(0, 1200))


def test_what_cannot_be_done_is_said():
    with pytest.raises(bd.BlastError, match="are not counts"):
        bd.prepare(np.log2(TABLES["a"] + 1.3), None, cells=True)
    with pytest.raises(bd.BlastError, match="can have no gaps"):
        bd.prepare(TABLES["a"].replace(7, np.nan), None, cells=True, missing="keep")
    with pytest.raises(bd.BlastError, match="Leave out log"):
        bd.prepare(TABLES, None, cells=True, rank_normal=True)
    cells = bd.prepare(TABLES, None, cells=True)
    with pytest.raises(bd.BlastError, match="counts=True"):
        bd.correct(cells)
    with pytest.raises(bd.BlastError, match="Pass the store itself"):
        gather_studies(cells.compute()).as_counts()


def test_a_cell_that_is_there_twice_is_noticed():
    again = pd.concat([TABLES["b"], TABLES["a"].iloc[[77]]])
    with pytest.warns(bd.BlastWarning, match="'c0_77' of 'b' is 'c0_77' of 'a'"):
        cells = bd.prepare(TABLES | {"b": again}, None)
    assert list(cells["b/obs"].values) == list(TABLES["b"].index)


def test_counts_of_cells_get_advice(monkeypatch):
    set_sizes(monkeypatch, band_values=2**22)
    random = np.random.default_rng(0)
    with pytest.warns(SingleCellWarning, match="Leave out counts=True"):
        bd.prepare(random.poisson(0.1, (1000, 300)), None, counts=True)
    bulk = bd.prepare(random.poisson(0.7, (1000, 300)), None, counts=True)
    assert not bulk.attrs["preparation"]["warnings"]


def test_an_interrupted_run_goes_on_and_damage_is_noticed(tmp_path):
    annotated(TABLES["a"]).write_h5ad(source := tmp_path / "a.h5ad")
    with dask.config.set(scheduler="synchronous"):
        interrupted("Writing", lambda: bd.prepare(source, tmp_path / "s", cells=True), task=3)
    with stages_run() as tasks:
        cells = bd.prepare(source, tmp_path / "s", cells=True)
    assert tasks["Writing (done before)"] == 2
    assert_holds(cells["a"], TABLES["a"])
    (tmp_path / "s/X/data/c/1").unlink()
    with pytest.raises(bd.StoreError, match="this chunk is lost"):
        cells["a/expression"].compute()


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
@pytest.mark.parametrize(
    ("cells", "solver", "lacking", "level"),
    [
        (150, "exact", 0, 0.25),
        (150, "randomized", 0, 0.25),
        (20, "auto", 0, 1),
        (150, "auto", 8, 1),
    ],
)
def test_a_fit_is_that_of_the_dense_store(cells, solver, lacking, level, tmp_path):
    given = {"a": table(0, cells, level), "b": table(1, cells, level).iloc[:, lacking:]}
    fits = []
    for kind in ("cells", "counts"):
        studies = bd.prepare(given, tmp_path / kind, top_genes=50, min_studies=1, **{kind: True})
        fits.append(bd.fit(studies, tmp_path / f"{kind}-fit", solver=solver, **RANKS))
    for ours, dense in zip(*(fit["estimates"].subtree for fit in fits), strict=True):
        xr.testing.assert_allclose(ours.to_dataset(), dense.to_dataset(), rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_split_ranks_and_new_cells_are_those_of_the_dense_store():
    found = []
    for kind in ("counts", "cells"):
        studies = bd.prepare(TABLES, None, top_genes=50, **{kind: True})
        train, test = bd.split(studies)
        fit = bd.fit(train, **bd.select_ranks(train), draws=0)
        scores = bd.project(fit, bd.prepare({"a": table(2)}, None, like=fit), "a")
        found.append((fit.attrs["settings"], bd.evaluate(fit, test), scores))
    assert_holds(test["b"], TABLES["b"])
    assert found[0][0] == found[1][0]
    xr.testing.assert_allclose(found[0][1], found[1][1], rtol=1e-3)
    xr.testing.assert_allclose(found[0][2], found[1][2], atol=1e-3)


def test_tasks_get_sparse_slabs(tmp_path):
    studies = gather_studies(bd.prepare(TABLES, None, cells=True, top_genes=30)).as_counts()

    def kernel(slabs):
        blocks = [block for _, block in slabs.counts()]
        return np.vstack([np.c_[b.counts.toarray(), b.library_sizes] for b in blocks])

    checkpoints, rows = (
        Checkpoints(Location.of(tmp_path)),
        [np.array([0, 3, 149]), np.arange(5, 90)],
    )
    with open_sweeper(studies, counts_layout(studies), Executor(), checkpoints) as sweeper:
        assert len(sweeper.slicings[0].spans) > 1
        whole = sweeper.by_sample("All", kernel)
        some = sweeper.of_samples(rows, Checkpoints()).by_sample("Some", kernel)
        sweeper.total("Sum", lambda slabs: kernel(slabs).sum())
        assert sweeper.digest() == checkpoints.load("digest")
    for study, frame in enumerate(TABLES.values()):
        np.testing.assert_array_equal(whole[study], np.c_[frame, frame.sum(axis=1)])
        np.testing.assert_array_equal(some[study], whole[study][rows[study]])


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
@pytest.mark.parametrize("held", [2**40, pytest.param(100, marks=pytest.mark.slow)])
def test_a_fit_of_many_studies_is_that_of_the_dense_store(held, tmp_path, monkeypatch):
    set_sizes(monkeypatch, largest_study_gram=10, largest_held_study=held, very_many_studies=16)
    set_sizes(monkeypatch, band_values=2**22, slab_budgets=[2**13])
    given, noise = {f"s{n}": table(n, 70, level=0.25) for n in range(17)}, []
    for kind in ("cells", "counts"):
        studies = bd.prepare(given, None, top_genes=40, **{kind: True})
        fit = bd.fit(studies, solver="randomized", scale=True, **RANKS)
        noise.append(fit["estimates/noise_variance"])
    xr.testing.assert_allclose(*noise, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
@pytest.mark.parametrize("keywords", [{}, {"covariates": "age"}])
def test_an_interrupted_fit_goes_on_after_the_files_were_touched(keywords, tmp_path):
    labels = [label for frame in TABLES.values() for label in frame.index]
    sheet = pd.DataFrame({"age": np.arange(len(labels)) % 7.5}, labels)
    cells = bd.prepare(TABLES, tmp_path / "s", cells=True, samples=sheet)
    interrupted("Estimates", lambda: bd.fit(cells, tmp_path / "f", **RANKS, **keywords))
    (tmp_path / "s/X/data/c/0").touch()
    with stages_run() as tasks:
        fit = bd.fit(cells, tmp_path / "f", **RANKS, **keywords)
    assert "Checking the data" in tasks
    dense = bd.prepare(TABLES, None, counts=True, samples=sheet)
    expected = bd.fit(dense, **RANKS, **keywords)["estimates/shared_loadings"]
    np.testing.assert_allclose(fit["estimates/shared_loadings"], expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_real_cells_on_a_cluster_give_the_fit_of_the_dense_store(shared, tmp_path, monkeypatch):
    monkeypatch.undo()
    source, keywords = shared / "data/kang/control.h5ad", {"group_by": "donor", "top_genes": 1000}
    with local_cluster(1, None):
        cells = bd.prepare(source, tmp_path / "s", cells=True, **keywords)
        fit = bd.fit(cells, tmp_path / "f", **RANKS)
    dense = bd.fit(bd.prepare(source, None, counts=True, **keywords), **RANKS)
    xr.testing.assert_allclose(*(f["estimates/shared_loadings"] for f in (fit, dense)), atol=2e-3)
