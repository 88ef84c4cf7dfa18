"""No name is taken for another, one gene is known by its several names, and valid files open."""

import shutil
import time
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from support.preparing import FAULTS, first, prepared

import blast_dask as bd
from blast_dask.studies.labels import gene_aliases
from blast_dask.studies.safe_names import stored_column

R_FILES = Path(__file__).parent / "cases/r"
IDS = [f"ENSG{at:011d}" for at in range(4)]


def table(genes=IDS, samples=("s1", "s2", "s3", "s4")):
    values = np.arange(len(samples) * len(genes)).reshape(len(samples), -1) + 0.5
    return pd.DataFrame(values, list(samples), genes)


def annotated(symbols, ids):
    return anndata.AnnData(table(symbols), var=pd.DataFrame({"gene_ids": ids}, symbols))


def test_genes_are_matched_by_id_before_symbol():
    older = annotated(["HIST1H4C", "MARCH1", "A", "B"], IDS)
    newer = annotated(["H4C3", "C", "A", "B"], [IDS[0], IDS[2], "ENSG00000000077", IDS[3]])
    tree = bd.prepare({"older": older, "newer": newer}, None)
    assert list(tree["gene"].values) == ["HIST1H4C", "A", "B"]
    np.testing.assert_array_equal(tree["newer/expression"][0], [0.5, 1.5, 3.5])
    assert gene_aliases(tree) == {IDS[0]: "HIST1H4C", IDS[2]: "A", IDS[3]: "B"}


def test_new_data_may_have_ids_or_symbols():
    symbols = ["TP53", "MYC", "HLA-A", "CD4"]
    by_id = anndata.AnnData(table(), var=pd.DataFrame({"gene_name": symbols}, IDS))
    for training in (by_id, annotated(symbols, IDS)):
        trained = bd.prepare(training, None)
        for genes in (symbols, [f"{each}.7" for each in IDS]):
            new = bd.prepare(table(genes).iloc[:, ::-1], None, like=trained)
            assert first(new).equals(first(trained))


@pytest.mark.parametrize(
    "spelt",
    [
        ["HLA.DRA", "X7SK", "MYC", "NKX2.1"],
        ["GRCh38_HLA-DRA", "GRCh38_7SK", "GRCh38_MYC", "GRCh38_NKX2-1"],
    ],
)
def test_genes_are_matched_across_spellings(spelt):
    genes = ["HLA-DRA", "7SK", "MYC", "NKX2-1"]
    assert list(bd.prepare([table(spelt), table(genes)], None)["gene"].values) == genes


def test_signs_tell_features_apart():
    tree = bd.prepare([table(["CD4+", "x", "y"]), table(["CD4-", "x", "y"])], None)
    assert list(tree["gene"].values) == ["x", "y"]


def test_spike_ins_and_peaks_are_no_genes():
    genes = [
        "ERCC1",
        "ERCC-00002",
        "ERCC.00003",
        "SIRV101",
        "chr1:1000-1500",
        "chrX-200-900",
        "MYC",
    ]
    assert list(bd.prepare(table(genes), None)["gene"].values) == ["ERCC1", "MYC"]


def test_layers_of_the_same_samples_point_to_the_recipe():
    with pytest.raises(bd.BlastError, match="Several omics layers"):
        bd.prepare([table(["a", "b"]), table(["c", "d"])], None)


@pytest.mark.parametrize("names", [("age>50", "age<50"), ("ER status", "ER_status")])
@pytest.mark.parametrize("together", [True, False])
def test_columns_of_metadata_keep_apart(names, together):
    columns = [{names[0]: "first"}, {names[1]: "second"}]
    columns = [columns[0] | columns[1]] * 2 if together else columns
    tree = bd.prepare([table().assign(**own) for own in columns], None)
    stored = {str(name): own for s in tree.children.values() for name, own in s.coords.items()}
    assert [stored[stored_column(name, stored)].values[0] for name in names] == ["first", "second"]


@pytest.mark.parametrize("ending", ["", ".bam", "_rep1"])
def test_a_sample_does_not_get_the_row_of_the_opposite_sign(ending):
    labels = [f"p{at}_CD4-{ending}" for at in range(4)]
    sheet = pd.DataFrame({"x": list("abcd")}, [f"p{at}_CD4+" for at in range(4)])
    with pytest.raises(bd.BlastError, match="No column of the sample sheet"):
        bd.prepare(table(samples=labels), None, samples=sheet)
    made_by_r = table(samples=[f"p{at}_CD4." for at in range(4)])
    assert list(bd.prepare({"a": made_by_r}, None, samples=sheet)["a/x"].values) == list("abcd")


@pytest.mark.parametrize("form", ["by gene", "by sample", "frame"])
def test_a_sample_may_be_called_treatment(form, tmp_path):
    expected = table(samples=["treatment", "control", "dose", "other"])
    (expected if form == "by sample" else expected.T).to_csv(tmp_path / "a.csv")
    found = first(bd.prepare(expected.T if form == "frame" else tmp_path / "a.csv", None))
    assert list(found.index) == list(expected.index)
    np.testing.assert_array_equal(found, expected)


def test_an_r_data_frame_keeps_repeated_names_and_long_integers():
    found = first(bd.prepare(R_FILES / "repeated_names.rds", None, genes_in="rows"))
    assert list(found.index) == ["s1", "s1", "s2"]
    np.testing.assert_array_equal(found, [[1.5, 2], [3, 4.5], [5, 6]])


def test_an_r_sheet_with_unusual_columns(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        study = prepared({"a": table()}, samples=R_FILES / "odd_columns.rds")[0]["a"]
    time.tzset()
    expected = {
        "arm": ["a", "", "b", "a"],
        "os.time": [5, 8, 2, 9],
        "os.status": [1, 0, 1, 0],
        "z": [-1, 1, -1, 1],
        "reads": [10, 20, 30, 2_000_000_000],
        "seen": [f"2020-01-0{day}" for day in "1234"],
    }
    assert {name: list(study[name].values) for name in expected} == expected


def zipped(path):
    anndata.AnnData(table()).write_zarr(path.with_name("a.zarr"))
    return shutil.make_archive(path, "zip", path.with_name("a.zarr"))


def zipped_in_a_folder(path):
    anndata.AnnData(table()).write_zarr(path.with_name("a.zarr"))
    return shutil.make_archive(path, "zip", path.parent, "a.zarr")


def with_zstd(_):
    """Writing it here would load the codec, which `prepare` must do itself."""
    return R_FILES.with_name("zstd.h5ad")


@pytest.mark.parametrize("write", [zipped, zipped_in_a_folder, with_zstd])
@pytest.mark.filterwarnings("ignore:.*zarr v2:UserWarning")
def test_packed_anndata_is_read(write, tmp_path):
    np.testing.assert_array_equal(first(bd.prepare(write(tmp_path / "a.h5ad"), None)), table())


def test_a_matrix_market_pattern_is_ones(tmp_path):
    banner = "%%MatrixMarket matrix coordinate pattern general\n"
    (tmp_path / "matrix.mtx").write_text(f"{banner}3 2 3\n1 1\n3 1\n2 2\n")
    (tmp_path / "genes.tsv").write_text("TP53\nMYC\nCD4\n")
    (tmp_path / "barcodes.tsv").write_text("c1\nc2\n")
    np.testing.assert_array_equal(first(bd.prepare(tmp_path, None)), [[1, 0, 1], [0, 1, 0]])


def test_a_loom_attribute_may_have_a_slash(tmp_path):
    path = shutil.copy(FAULTS / "hdf5/a.loom", tmp_path)
    with h5py.File(path, "r+") as root:
        ratios = root["col_attrs/CD4/CD8"] = np.arange(root["matrix"].shape[1]) / 2
    np.testing.assert_array_equal(bd.prepare(path, None)["a/CD4_CD8"], ratios)
