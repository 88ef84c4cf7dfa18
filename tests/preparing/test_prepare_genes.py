"""Which label names which gene, and the readers of quantifiers and of less usual files."""

import bz2

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse
from support.sizes import set_sizes

import blast_dask as bd

anndata = pytest.importorskip("anndata")


def frame(genes, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).integers(1, 9, (3, len(genes))), None, genes)


def stored(tree, name):
    return tree[name]["expression"].to_pandas().reset_index(drop=True)


def annotated(values, **var):
    labels = pd.DataFrame(var, values.columns.astype(str))
    return anndata.AnnData(sparse.csr_matrix(values.to_numpy()), var=labels)


def assert_same(found, expected):
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_filtered_row_numbers_are_told_from_entrez_ids():
    names, numbers = list("pqrs"), [107, 950, 2001, 7157]
    a, b = frame(numbers), frame(numbers, 1)
    agreeing = {"a": annotated(a, symbol=names), "b": annotated(b, symbol=names)}
    assert list(bd.prepare(agreeing, None)["gene"].values) == list(map(str, numbers))
    tree = bd.prepare(agreeing | {"b": annotated(b, symbol=names[::-1])}, None)
    assert_same(stored(tree, "b"), b.set_axis(names[::-1], axis=1)[names])


def test_row_numbers_alone_match_only_as_positions():
    a, b = annotated(frame(range(6))), annotated(frame(range(5)))
    with pytest.raises(bd.BlastError, match="row numbers.*sources differ"):
        bd.prepare([a, b], None)
    with pytest.warns(bd.BlastWarning, match="matched by position"):
        bd.prepare([a, a], None)


def test_a_table_s_other_label_columns_are_tried(tmp_path):
    (tmp_path / "a.csv").write_text("probe,chr,Symbol,s\np1,X,MYC,1\np2,X,EGFR,2\np3,Y,MYC,5\n")
    (tmp_path / "b.csv").write_text("probe,chr,Symbol,t\nq1,X,EGFR,7\nq2,Y,MYC,8\n")
    tree = bd.prepare([tmp_path / "a.csv", tmp_path / "b.csv"], None)
    assert_same(stored(tree, "a"), pd.DataFrame({"MYC": [3], "EGFR": [2]}))
    assert_same(stored(tree, "b"), pd.DataFrame({"MYC": [8], "EGFR": [7]}))


def test_genes_that_a_source_tells_apart_stay_apart():
    a, b = frame(["Dl", "dl", "Act", "w"]), frame(["dl", "Dl", "ACT", "W"], 1)
    tree = bd.prepare({"a": a, "b": b}, None, ignore_case=True)
    assert_same(stored(tree, "b"), b.iloc[:, [1, 0, 2, 3]].set_axis(a.columns, axis=1))
    ids = ["ENSG00000182378.{}", "ENSG00000182378.{}_PAR_Y"]
    tree = bd.prepare([frame([each.format(version) for each in ids]) for version in (1, 2)], None)
    assert list(tree["gene"].values) == ["ENSG00000182378", "ENSG00000182378_PAR_Y"]


def test_new_data_take_the_training_data_s_versions():
    trained = bd.prepare(frame(["ENSG00000000003.14", "ENSG00000000005.5"]), None)
    new = frame(["ENSG00000000005", "ENSG00000000003.15"], 1)
    expected = new.iloc[:, ::-1].set_axis(trained["gene"].values, axis=1)
    assert_same(stored(bd.prepare(new, None, like=trained), "study_1"), expected)


@pytest.mark.parametrize(
    "date", ["01-Mar", "Mar-01", "2020-03-01", "01.03.2020", "1. Mrz", "43891"]
)
def test_dates_in_any_spelling_are_not_merged(date):
    genes = ["Sep15", "Oct4", "DEC1", "MARCH2"]
    with pytest.warns(bd.BlastWarning, match="2 gene labels look like spreadsheet dates"):
        assert list(bd.prepare(frame([date, *genes, date]), None)["gene"].values) == genes


def test_placeholders_match_nothing():
    tree = bd.prepare([frame(["NA", "NA.1", "---", "nan", "x"])] * 2, None)
    assert list(tree["gene"].values) == ["nan", "x"]


@pytest.mark.parametrize("form", ["mapping", "frame", "file"])
def test_gene_names_average_probes_and_keep_what_they_lack(tmp_path, form):
    pairs = [("p1", "MYC"), ("p2", "MYC"), ("p3", "NA"), ("p4", "X"), ("p4", "Y"), ("p5", "EGFR")]
    table = pd.DataFrame(pairs, columns=["probe", "symbol"])
    table.to_csv(tmp_path / "names.csv")
    names = {"mapping": dict(pairs[:3] + pairs[5:]), "frame": table, "file": tmp_path / "names.csv"}
    raw = frame(["p1", "p2", "p3", "p4", "p5", "p6"])
    expected = raw.assign(p1=(raw["p1"] + raw["p2"]) / 2).drop(columns="p2")
    tree = bd.prepare({"a": raw}, None, gene_names=names[form])
    assert_same(stored(tree, "a"), expected.rename(columns={"p1": "MYC", "p5": "EGFR"}))


def test_gene_names_the_wrong_way_round_are_noticed():
    with pytest.warns(bd.BlastWarning, match="renamed nothing"):
        bd.prepare(frame(["p1", "p2"]), None, gene_names={"MYC": "p1"})


def write_salmon(folder, name, reads):
    rows = (f"ENST{at:011d}.3\t9\t8\t{10 * n}\t{n}\n" for at, n in enumerate(reads))
    (folder / name / "logs").mkdir(parents=True)
    (folder / name / "cmd_info.json").write_text("{}")
    header = "Name\tLength\tEffectiveLength\tTPM\tNumReads\n"
    (folder / name / "quant.sf").write_text(header + "".join(rows))


def test_transcripts_sum_to_genes(tmp_path):
    write_salmon(tmp_path, "s1", [1.5, 2.5, 6])
    write_salmon(tmp_path, "s2", [4, 0, 1])
    names = {f"ENST{at:011d}": gene for at, gene in enumerate("xxy")}
    counts = bd.prepare({"a": tmp_path}, None, gene_names=names, counts=True)["a"]["expression"]
    np.testing.assert_allclose(counts, np.log2(1 + 1e5 * np.array([[4, 6], [8, 2]])), rtol=1e-6)
    tpm = bd.prepare({"a": tmp_path}, None, gene_names=names, log=True)["a"]["expression"]
    np.testing.assert_allclose(tpm, np.log2([[41, 61], [41, 11]]), rtol=1e-6)
    (tmp_path / "s3").mkdir()
    with pytest.warns(bd.BlastWarning, match="no sample's output in 's3'"):
        bd.prepare({"a": tmp_path}, None)
    (tmp_path / "s3/quant.sf").write_text("gene\tcount\nx\t1\ny\t2\n")
    with pytest.raises(bd.BlastError, match=r"s3/quant\.sf is another table"):
        bd.prepare({"a": tmp_path}, None)


@pytest.mark.parametrize(
    ("shares", "column", "strand"),
    [((0.95, 0.97), 1, "forward"), ((0.02, 0.1), 2, "reverse"), ((0.02, 0.5), 0, "unstranded")],
)
@pytest.mark.filterwarnings("ignore:.*libraries differ")
def test_star_s_strand_is_chosen_by_the_counts(tmp_path, monkeypatch, shares, column, strand):
    set_sizes(monkeypatch, sample_files_in_a_task=1)
    counts = np.array([np.outer([100, 300], [1, share, 1 - share]) for share in shares]).round()
    for name, rows in zip("ab", counts, strict=True):
        lines = pd.DataFrame(np.vstack([[9000, 9000, 9000], rows]), ["N_unmapped", "x", "y"])
        lines.astype(int).to_csv(tmp_path / f"{name}_ReadsPerGene.out.tab", sep="\t", header=False)
        (tmp_path / f"{name}_SJ.out.tab").write_text("chr1\t1\t2\n")
    tree = bd.prepare({"s": tmp_path}, None, counts=False)
    assert list(tree["s"]["obs"].values) == ["a", "b"]
    np.testing.assert_array_equal(tree["s"]["expression"], counts[:, :, column])
    assert any(f"took STAR's {strand} counts" in n for n in tree.attrs["preparation"]["report"])


def test_other_features_are_left_out_of_anndata():
    raw = frame(["x", "CD3", "y"])
    data = annotated(raw, feature_types=["Gene Expression", "Antibody Capture", "Gene Expression"])
    genes = raw[["x", "y"]]
    expected = np.log2(1 + 1e6 * genes.div(genes.sum(axis=1), axis=0))
    assert_same(stored(bd.prepare({"a": data}, None, counts=True), "a"), expected)


RAW = frame(["Белок", "y", "z"]).set_axis(["c1", "c2", "c3"]).rename_axis("sample")


def bzip2_level_5(path):
    path.write_bytes(bz2.compress(RAW.to_csv().encode(), 5))


def unsigned_matrix_market(path):
    path.mkdir()
    scipy.io.mmwrite(path / "matrix.mtx", sparse.coo_array(RAW.T.to_numpy(np.uint32)))
    assert "unsigned-integer" in (path / "matrix.mtx").read_text()
    (path / "genes.tsv").write_bytes("\n".join(RAW.columns).encode())
    (path / "barcodes.tsv").write_text("\n".join(RAW.index))


def partitioned_parquet(path):
    RAW.assign(run=[2, 2, 10]).to_parquet(path, partition_cols=["run"])
    (path / "_SUCCESS").touch()


def user_block(path):
    with h5py.File(path, "w", userblock_size=1024) as file:
        anndata.io.write_elem(file, "/", anndata.AnnData(RAW))


def lazily_read(path):
    anndata.AnnData(sparse.csr_matrix(RAW), RAW[[]].assign(kind="x"), RAW.T[[]]).write_h5ad(path)
    return anndata.experimental.read_lazy(h5py.File(path))


@pytest.mark.parametrize(
    "write", [bzip2_level_5, unsigned_matrix_market, partitioned_parquet, user_block, lazily_read]
)
def test_valid_files_are_read(tmp_path, write):
    source = write(tmp_path / "a")
    found = bd.prepare({"a": tmp_path / "a" if source is None else source}, None)["a"]["expression"]
    assert list(found["obs"].values) == list(RAW.index)
    assert_same(found.to_pandas(), RAW)


def test_encoding_names_a_code_page(tmp_path):
    RAW.to_csv(tmp_path / "a.csv", encoding="cp1251")
    (tmp_path / "sheet.csv").write_bytes("id,kind\nc1,é\nc2,é\nc3,é\n".encode())
    tree = bd.prepare(tmp_path / "a.csv", None, encoding="cp1251", samples=tmp_path / "sheet.csv")
    assert_same(stored(tree, "a"), RAW)
    assert set(tree["a"]["kind"].values) == {"é"}
    for encoding, cause in (("ascii", "another code page"), ("klingon", "is not known")):
        with pytest.raises(bd.BlastError, match=cause):
            bd.prepare(tmp_path / "a.csv", None, encoding=encoding)
