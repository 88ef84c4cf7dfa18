"""Every binary format and kind of object gives the same store; real files match other readers."""

import gzip
import pickle

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr
from scipy import sparse
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.cli.prepare import parse_sources
from blast_dask.engine.graphs import execution

anndata = pytest.importorskip("anndata")
h5py = pytest.importorskip("h5py")

GENES = ["nan", "007", "β-actin", *(f"g{at}" for at in range(17))]
CELLS = [f"c{at}" for at in range(45)]
COUNTS = np.random.default_rng(0).poisson(0.8, (len(CELLS), len(GENES)))
FRAME = pd.DataFrame(COUNTS, CELLS, GENES)
ARRAY = xr.DataArray(COUNTS, {"obs": np.array(CELLS, object), "gene": np.array(GENES, object)})


@pytest.fixture(autouse=True)
def small_bands(monkeypatch):
    set_sizes(monkeypatch, band_values=150)


def annotated(form=np.asarray, **columns):
    return anndata.AnnData(form(COUNTS), pd.DataFrame(columns, CELLS), pd.DataFrame(index=GENES))


def saved(write, name):
    def make(folder):
        write(folder / name)
        return folder / name

    return make


def write_matrix_market(folder):
    """With the entries out of order, and an antibody that is no gene."""
    folder.mkdir()
    entries = sparse.coo_array(np.vstack([COUNTS.T, np.full(len(CELLS), 99)]))
    order = np.random.default_rng(0).permutation(entries.nnz)
    shuffled = (entries.data[order], (entries.row[order], entries.col[order]))
    scipy.io.mmwrite(folder / "matrix.mtx", sparse.coo_array(shuffled, entries.shape))
    features = [f"ID{at}\t{gene}\tGene Expression\n" for at, gene in enumerate(GENES)]
    text = "".join([*features, "AB\tCD3\tAntibody Capture\n"])
    (folder / "features.tsv.gz").write_bytes(gzip.compress(text.encode()))
    (folder / "barcodes.tsv").write_text("\n".join(CELLS))


def write_cellranger_2(path):
    matrix = sparse.csr_array(COUNTS)
    with h5py.File(path, "w") as file:
        parts = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        labels = {"barcodes": CELLS, "gene_names": GENES, "genes": [f"ID{g}" for g in GENES]}
        file.create_group("hg19").update(parts | labels | {"shape": COUNTS.shape[::-1]})


def write_zarr(path, chunks):
    zarr.create_array(path, data=COUNTS, chunks=chunks)


LABELLED = {
    "h5ad dense": saved(lambda p: annotated().write_h5ad(p, compression="gzip"), "a.h5ad"),
    "h5ad csr": saved(lambda p: annotated(sparse.csr_matrix).write_h5ad(p), "a.h5ad"),
    "h5ad csc": saved(lambda p: annotated(sparse.csc_matrix).write_h5ad(p), "a.h5ad"),
    "anndata zarr": saved(lambda p: annotated(sparse.csc_matrix).write_zarr(p), "a.zarr"),
    "anndata": lambda _: annotated(sparse.csr_matrix),
    "anndata backed": lambda f: anndata.read_h5ad(LABELLED["h5ad csr"](f), backed="r"),
    "matrix market": saved(write_matrix_market, "a"),
    "cell ranger 2": saved(write_cellranger_2, "a.h5"),
    "parquet": saved(lambda p: FRAME.rename_axis("cell").to_parquet(p), "a.parquet"),
    "parquet by gene": saved(lambda p: FRAME.T.reset_index(names="gene").to_parquet(p), "a.pq"),
    "xlsx": saved(
        lambda p: FRAME.T.rename_axis("gene").to_excel(p, startrow=2, startcol=1), "a.xlsx"
    ),
    "tsv": saved(lambda p: FRAME.rename_axis("cell").to_csv(p, sep="\t"), "a.tsv.gz"),
    "xarray zarr": saved(
        lambda p: ARRAY.to_dataset(name="x").to_zarr(p, consolidated=False), "a.zarr"
    ),
    "data array": lambda _: ARRAY.T.chunk(7),
    "xarray lazy": lambda f: xr.open_zarr(
        LABELLED["xarray zarr"](f), consolidated=False, chunks=None
    ),
    "frame by gene": lambda _: FRAME.T.reset_index(names="gene_id"),
    "nullable frame": lambda _: FRAME.astype("Int64"),
}
UNLABELLED = {
    "npy": saved(lambda p: np.save(p, COUNTS.astype(">i2")), "a.npy"),
    "npy fortran": saved(lambda p: np.save(p, np.asfortranarray(COUNTS)), "a.npy"),
    "zarr by row": saved(lambda p: write_zarr(p, (4, 6)), "a.zarr"),
    "zarr by column": saved(lambda p: write_zarr(p, (45, 3)), "a.zarr"),
    "dask": lambda _: da.from_array(COUNTS, (11, 7)) + 0,
    "dask sparse": lambda _: da.from_array(COUNTS, (11, 7)).map_blocks(sparse.csr_matrix),
    "float16": lambda _: COUNTS.astype(np.float16),
    "coo": lambda _: sparse.coo_array(COUNTS),
}


@pytest.fixture(scope="module")
def from_memory():
    return [bd.prepare({"a": source}, None, counts=True) for source in (COUNTS, FRAME)]


@pytest.mark.parametrize("kind", [*LABELLED, *UNLABELLED])
@pytest.mark.filterwarnings("ignore:.*zarr v2:UserWarning")
def test_every_source_gives_the_same_store(tmp_path, from_memory, kind):
    source = (LABELLED | UNLABELLED)[kind](tmp_path)
    found = bd.prepare({"a": source}, tmp_path / "s.zarr", counts=True)
    assert found.compute().equals(from_memory[kind in LABELLED])
    expected = np.log1p(1e4 * COUNTS / COUNTS.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(found["a"]["expression"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "kind", ["h5ad csr", "cell ranger 2", "parquet", "xlsx", "tsv", "npy", "matrix market"]
)
def test_truncated_files_are_refused(tmp_path, kind):
    source = (LABELLED | UNLABELLED)[kind](tmp_path)
    path = source / "matrix.mtx" if source.is_dir() else source
    whole = path.read_bytes()
    for content in (whole[: len(whole) * 2 // 3], whole[:9], b""):
        path.write_bytes(content)
        with pytest.raises(bd.BlastError, match=f"{path.name} .*(truncated|empty)"):
            bd.prepare(source, tmp_path / "s.zarr")
        assert not (tmp_path / "s.zarr").exists()


def test_damaged_and_wrong_files_are_refused(tmp_path):
    path = LABELLED["h5ad csr"](tmp_path)
    with h5py.File(path, "r+") as file:
        file["X/indices"][5] = 10**6
    with pytest.raises(bd.BlastError, match="index out of range"):
        bd.prepare(path, None)
    with h5py.File(path, "w") as file:
        file["weights"] = [1]
    with pytest.raises(bd.BlastError, match="neither AnnData nor"):
        bd.prepare(path, None)
    path.write_text("gene,a\nx,1\n")
    with pytest.raises(bd.BlastError, match=r"not the \.h5ad file"):
        bd.prepare(path, None)
    with pytest.raises(bd.BlastError, match="no file at"):
        bd.prepare(tmp_path / "absent.csv", None)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_groups_keep_each_sample_with_its_values_and_metadata(tmp_path, form, is_sorted):
    batch = np.random.default_rng(1).choice(["b10", "b2", "T/NK"], len(CELLS))
    age = pd.array([None, *range(1, len(CELLS))], "Int64")
    columns = {"scale": np.arange(len(CELLS)), "cell type": CELLS, "age": age}
    data = annotated(form, batch=np.sort(batch) if is_sorted else batch, **columns)
    data.layers["counts"], data.X = data.X.copy(), data.X * 2
    data.write_h5ad(tmp_path / "a.h5ad")
    tree = bd.prepare(
        tmp_path / "a.h5ad", tmp_path / "s.zarr", group_by="batch", layer="counts", counts=False
    )
    assert list(tree.children) == ["T_NK", "b2", "b10"]
    for name, study in tree.children.items():
        rows = np.flatnonzero(data.obs["batch"] == name.replace("_", "/"))
        np.testing.assert_array_equal(study["expression"], COUNTS[rows])
        np.testing.assert_array_equal(study["obs_scale"], rows)
        np.testing.assert_array_equal(study["age"], np.where(rows, rows, np.nan))
        assert (
            list(study["obs"].values) == list(study["cell_type"].values) == [CELLS[r] for r in rows]
        )
    new = bd.prepare(data[:2], None, like=tree)
    np.testing.assert_array_equal(new["study_1"]["expression"], COUNTS[:2])
    with pytest.raises(bd.BlastError, match="no layer 'count'; it has 'X', 'counts'"):
        bd.prepare(data, None, layer="count")


def test_samples_without_a_group_are_dropped_with_a_warning():
    with pytest.warns(bd.BlastWarning, match="1 sample with no 'batch'"):
        tree = bd.prepare(
            annotated(batch=[None] + ["x"] * 44), None, group_by="batch", counts=False
        )
    np.testing.assert_array_equal(tree["x"]["expression"], COUNTS[1:])


def test_cell_ranger_ids_are_used_when_the_others_have_ids(tmp_path):
    by_id = FRAME.set_axis([f"ID{at}" for at in range(len(GENES))], axis=1)
    sources = {"a": LABELLED["matrix market"](tmp_path), "b": by_id[::-1].iloc[:, ::-1] % 2 + 50}
    tree = bd.prepare(sources, None, counts=False)
    np.testing.assert_array_equal(tree["a/expression"] % 2 + 50, tree["b/expression"][::-1])


@pytest.mark.parametrize("kind", ["h5ad csc", "tsv", "parquet"])
def test_urls_are_read_and_their_secrets_are_not_kept(tmp_path, kind):
    path = LABELLED[kind](tmp_path)
    url = f"memory://user:secret@{tmp_path.name}/{path.name}"
    with fsspec.open(url, "wb") as remote:
        remote.write(path.read_bytes())
    tree = bd.prepare(url, None, counts=False)
    np.testing.assert_array_equal(tree["a"]["expression"], COUNTS)
    assert "secret" not in str(tree.attrs)


@pytest.mark.filterwarnings("ignore:.*samples are duplicates")
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Found .* duplicates")
def test_a_cluster_gives_the_same_store_from_small_graphs(tmp_path, client, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sizes, build = [], execution.Graph.tasks

    def measured(*arguments):
        tasks = build(*arguments)
        sizes.append(len(pickle.dumps(tasks)))
        return tasks

    sources = {kind: LABELLED[kind](tmp_path).name for kind in ("h5ad csc", "tsv")}
    sources |= {"frame": FRAME, "lazy": (ARRAY.chunk(9) + 1).persist()}
    # With like=, the repeated samples of every source are kept.
    like = bd.prepare(FRAME, None, counts=True, rank_normal=True)
    found = bd.prepare(sources, "s.zarr", like=like)
    assert len(found.children) == 4
    assert found.compute().equals(bd.prepare(sources, None, like=like))
    once = bd.prepare(sources, "once.zarr", counts=True)
    assert once.compute().equals(bd.prepare(sources, None, counts=True))
    monkeypatch.setattr(execution.Graph, "tasks", measured)
    set_sizes(monkeypatch, band_values=2**20)
    bd.prepare(np.ones((2000, 500), np.float32), "large.zarr")
    assert max(sizes) < 100_000


def test_the_command_prints_its_report_or_one_line_of_error(tmp_path, capsys):
    path, output = LABELLED["tsv"](tmp_path), str(tmp_path / "s.zarr")
    assert main(["prepare", f"liver={path}", "--counts", "--top-genes", "5", "-o", output]) == 0
    assert "45 samples by 5 genes" in capsys.readouterr().out
    assert main(["prepare", str(path), "--like", output, "-o", f"{output}2"]) == 0
    new, old = bd.open_studies(f"{output}2")["a"], bd.open_studies(output)["liver"]
    assert new["expression"].equals(old["expression"])
    assert main(["prepare", str(path), "-o", output]) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_a_path_may_hold_an_equals_sign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "n=1.csv").touch()
    found = parse_sources(["n=1.csv", "b=x=2.csv", "https://host/c.tsv.gz?key=1"])
    assert found == {"n=1": "n=1.csv", "b": "x=2.csv", "c": "https://host/c.tsv.gz?key=1"}
    with pytest.raises(bd.BlastError, match="both be named 'a'"):
        parse_sources(["x/a.csv", "y/a.csv"])
