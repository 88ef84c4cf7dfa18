"""The output of single-cell pipelines, and the keywords that leave parts of it out."""

import shutil

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from pytest import approx  # noqa: PT013
from scipy import sparse
from support.preparing import FAULTS, first, prepared, report_of
from support.tables import assert_same_table

import blast_dask as bd

CELL = "TGTAGATTAACACGAA"
COUNTS = pd.DataFrame(
    np.arange(1.0, 13).reshape(4, 3), [f"{base}{CELL}" for base in "ACGT"], ["TP53", "MYC", "CD4"]
)
BARCODES, GENES = "\n".join(COUNTS.index), "\n".join(COUNTS.columns)
pytestmark = pytest.mark.filterwarnings("ignore:.*single cells")


@pytest.mark.parametrize(
    ("path", "shape", "cell", "gene", "value"),
    [
        ("mtx-alevin-fry/a", (30, 120), CELL, "ENSG00000100000", 4.0674),
        ("mtx-kallisto-bustools/a/counts_filtered", (60, 120), CELL, "MBOAT2", 4.3990),
        (
            "mtx-shared-features/GSM900001_donor1-matrix.mtx.gz",
            (60, 120),
            f"{CELL}-1",
            "SNRPD3",
            4.0674,
        ),
        ("mtx-starsolo-names/solo/UniqueAndMult-EM.mtx", (60, 120), CELL, "SNRPD3", 4.4210),
        ("mtx-starsolo-names/solo", (60, 120), CELL, "SNRPD3", 4.0674),
    ],
)
def test_the_matrices_of_common_pipelines(path, shape, cell, gene, value):
    found = first(bd.prepare({"a": FAULTS / path}, None, counts=True))
    assert found.shape == shape
    assert found.loc[cell, gene] == approx(value, abs=1e-4)


def write(folder, files, name="counts.mtx", by_cell=False):
    scipy.io.mmwrite(folder / name, sparse.coo_array(COUNTS if by_cell else COUNTS.T))
    for file, text in files.items():
        (folder / file).write_text(text)
    return folder / name


TYPED = COUNTS[[]].assign(kind=list("TTBB"), age=[1, 2, 3, 4])
LAYOUTS = {
    "ebi": {"counts.mtx_rows": GENES, "counts.mtx_cols": BARCODES},
    "unnamed": {"one.txt": GENES, "two.txt": BARCODES, "log": "done"},
    "r": {
        "genes.csv": pd.Series(COUNTS.columns, [1, 2, 3], name="x").to_csv(quoting=1),
        "cells.txt": f"x\n{BARCODES}",
        "meta.csv": TYPED[::-1].to_csv(index_label=False),
    },
    "by position": {
        "genes.txt": GENES,
        "barcodes.txt": BARCODES,
        "metadata.csv": "kind,age\nT,1\nT,2\nB,3\nB,4",
    },
    "parse": {
        "all_genes.csv": "gene_id,gene_name,genome\ne1,TP53,h\ne2,MYC,h\ne3,CD4,h",
        "cell_metadata.csv": TYPED.to_csv(index_label="bc_wells"),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_label_files_are_known_by_length_and_content(layout, tmp_path):
    write(tmp_path, LAYOUTS[layout], by_cell=layout in ("parse", "unnamed"))
    tree = bd.prepare({"a": tmp_path}, None)
    assert_same_table(first(tree), COUNTS)
    if layout in ("r", "parse", "by position"):
        assert list(tree["a"]["kind"]) == list("TTBB")
        assert list(tree["a"]["age"]) == [1, 2, 3, 4]


def test_a_dense_matrix_whose_labels_do_not_say_what_they_are(tmp_path):
    path = write(tmp_path, {"rows.txt": "w\nv\ny\nz", "cols.txt": "a\nb\nc"})
    scipy.io.mmwrite(path, COUNTS.to_numpy())
    with pytest.raises(bd.BlastError, match="--genes-in"):
        bd.prepare(path, None)
    np.testing.assert_array_equal(first(bd.prepare(path, None, genes_in="columns")), COUNTS)


def test_labels_that_do_not_fit_or_are_another_samples_are_refused(tmp_path):
    write(tmp_path, {"barcodes_d1.tsv": BARCODES, "genes.tsv": GENES}, "matrix_d1.mtx")
    second = write(tmp_path, {}, "matrix_d2.mtx")
    with pytest.raises(bd.BlastError, match="lacks a file"):
        bd.prepare(second, None)
    (tmp_path / "barcodes_d2.tsv").write_text(f"{CELL}\n{BARCODES}")
    with pytest.raises(bd.BlastError, match=r"barcodes_d2\.tsv has 5"):
        bd.prepare(second, None)
    (tmp_path / "barcodes_d2.tsv").write_text("7\n0\n31\n9\n")
    assert list(first(bd.prepare(second, None)).index) == ["7", "0", "31", "9"]


def test_numbered_cells_and_antibodies_in_a_table(tmp_path):
    table = COUNTS.set_axis([81, 7, 902, 55]).assign(**{"CD3|CD3E|AHS0033|pAbO": 500})
    (tmp_path / "a.csv").write_text("## Rhapsody\n" + table.to_csv(index_label="Cell_Index"))
    found = first(bd.prepare(tmp_path / "a.csv", None, counts=True))
    assert list(found.index) == ["81", "7", "902", "55"]
    np.testing.assert_allclose(found, np.log2(1 + 1e6 * COUNTS.T / COUNTS.sum(axis=1)).T, 1e-6)


@pytest.mark.parametrize("name", ["a.loom", "a.h5mu"])
def test_loom_and_mudata(name):
    tree = bd.prepare(FAULTS / "hdf5" / name, None, layer="spliced", group_by="donor")
    found = tree["b"]["expression"].to_pandas()
    assert (list(found.index), list(found.columns)) == (["y", "z"], ["A", "B", "Cé"])
    np.testing.assert_array_equal(found, 2 * np.arange(6, 12).reshape(2, 3))


def test_empty_droplets_are_dropped():
    path = {"a": FAULTS / "unfiltered-droplets/a/raw_feature_bc_matrix"}
    whole, tree = prepared(path, counts=True, min_counts=0)[0], bd.prepare(path, None, counts=True)
    assert len(first(whole)) == 1080
    assert first(tree).shape == (80, 150)
    pd.testing.assert_frame_equal(first(tree), first(whole).loc[first(tree).index])
    cells = bd.prepare(path, None, top_genes=20)
    assert list(cells["a"]["obs"]) == list(first(tree).index)
    spread = first(tree).var().nlargest(20).index
    assert set(first(bd.prepare(path, None, counts=True, top_genes=20))) == {*spread}


@pytest.mark.parametrize("kind", ["counts", "cells"])
def test_genes_that_an_outer_join_filled_become_gaps(kind):
    path, keywords = FAULTS / "outer-join-zeros/merged.h5ad", {kind: True, "group_by": "study"}
    assert "gaps" not in bd.prepare(path, None, zeros="values", **keywords).attrs
    tree = bd.prepare(path, None, **keywords)
    assert [int(tree[name]["measured"].sum()) for name in "abc"] == [150, 150, 110]
    assert not tree["c"]["measured"].sel(gene="SNRPD3")


def test_a_family_of_genes_is_left_out_of_the_totals_and_of_new_data():
    folder = FAULTS / "exclude-mito-genes"
    for genes in ("MT-*", folder / "mito.txt", [str(folder / "mito.txt")]):
        tree = bd.prepare(folder / "a.h5ad", None, counts=True, exclude_genes=genes)
        assert tree.sizes["gene"] == 150
        assert first(tree).loc["CAGATTAGGTAGACTA-1", "SNRPD3"] == approx(4.9814, abs=1e-4)
    assert first(bd.prepare(folder / "a.h5ad", None, like=tree)).equals(first(tree))
    assert "no gene matches" in prepared(folder / "a.h5ad", cells=True, exclude_genes="mt-*")[1][0]
    with pytest.raises(bd.BlastError, match="--exclude-genes"):
        bd.prepare(folder / "a.h5ad", None, exclude="MT-*")


def test_symbols_come_from_a_column_of_var():
    path, keywords = FAULTS / "h5ad-symbols-in-var/a.h5ad", {"counts": True, "layer": "raw"}
    tree = bd.prepare(path, None, gene_names="feature_name", **keywords)
    assert first(tree).loc[f"{CELL}-1", "SNRPD3"] == approx(4.0674, abs=1e-4)
    assert "ENSG00000100000" not in first(
        bd.prepare(path, None, exclude_genes="SNRPD?", **keywords)
    )
    with pytest.raises(bd.BlastError, match="they have .*'feature_name'"):
        bd.prepare(path, None, gene_names="symbol")


@pytest.mark.parametrize("keywords", [{"exclude": "d4"}, {"min_samples": 2}])
def test_a_study_is_left_out_by_name_or_size(keywords):
    path = FAULTS / "donor-one-cell/atlas.h5ad"
    tree = bd.prepare(path, None, cells=True, group_by="donor", **keywords)
    assert list(tree.children) == ["d1", "d2", "d3"]
    assert "Left out 1 study" in report_of(tree)


@pytest.mark.parametrize("keywords", [{"exclude": "b"}, {"min_samples": 3, "min_counts": 6}])
def test_a_source_that_is_left_out_has_no_say_in_the_genes(keywords, tmp_path):
    sources = {"a": COUNTS, "b": COUNTS.iloc[:3, :2]}
    tree = bd.prepare(sources, tmp_path / "s.zarr", counts=True, **keywords)
    assert (list(tree.children), first(tree).shape) == (["a"], (4, 3))


def test_cells_bring_their_embedding():
    data = anndata.AnnData(COUNTS, obsm={"X_umap": np.arange(8.0).reshape(4, 2)})
    assert list(bd.prepare({"a": data}, None, cells=True)["a"]["UMAP_2"]) == [1, 3, 5, 7]


@pytest.mark.parametrize("part", ["indices", "indptr"])
def test_indices_that_are_floats_must_be_whole(part, tmp_path):
    path = shutil.copy(FAULTS / "donor-one-cell/atlas.h5ad", tmp_path)
    expected = first(bd.prepare(path, None, counts=True))
    with h5py.File(path, "r+") as root:
        root["X"][part] = root["X"].pop(part)[:].astype(float)
    assert first(bd.prepare(path, None, counts=True)).equals(expected)
    for value in (np.nan, 0.5, 1e30, -1):
        with h5py.File(path, "r+") as root:
            root["X"][part][5] = value
        with pytest.raises(bd.BlastError, match="sparse matrix"):
            bd.prepare(path, None, counts=True)


def test_more_donors_and_genes_than_fit_in_memory_are_refused_early(tmp_path, monkeypatch):
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2**28)
    cells = anndata.AnnData(sparse.csr_array(sparse.eye_array(400, 100_000, dtype="f4")))
    cells.obs["donor"] = [f"donor {cell // 2}" for cell in range(400)]
    with pytest.raises(bd.BlastError, match="100,000 genes in 200 studies need about 305"):
        bd.prepare(cells, tmp_path / "studies", group_by="donor", cells=True)
    assert not list(tmp_path.iterdir())
