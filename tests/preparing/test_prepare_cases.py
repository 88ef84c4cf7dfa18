"""Files that are easy to read wrongly, against what pandas and anndata read from them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.tables import per_million

import blast_dask as bd

CASES = Path(__file__).parent / "cases"


def prepared(case, *names, **keywords):
    """The studies, and the warnings, which must be those that they store."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tree = bd.prepare([CASES / case / name for name in names], None, **keywords)
    said = [str(each.message) for each in caught if issubclass(each.category, bd.BlastWarning)]
    stored = tree.attrs["preparation"]["warnings"]
    assert said == [line for line in stored if "on different scales" not in line]
    return tree, said


def table(case, name, **options):
    sep = "," if name.endswith("csv") else "\t"
    return pd.read_csv(CASES / case / name, sep=sep, index_col=0, **options)


def assert_first_study(tree, by_gene):
    found = next(iter(tree.children.values()))["expression"].to_pandas().T
    assert (list(found.index), list(found.columns)) == (list(by_gene.index), list(by_gene.columns))
    np.testing.assert_allclose(found, by_gene.to_numpy(float), rtol=1e-6)


def normalised(by_gene):
    return per_million(by_gene.T).T


def test_unlogged_studies_are_logged_unless_that_is_forbidden():
    (said,) = prepared("all-unlogged", "a.tsv", "b.tsv", log=False)[1]
    assert "2 studies ('a', 'b') look unlogged" in said
    for keywords in ({}, {"log": True}):
        tree, said = prepared("all-unlogged", "a.tsv", "b.tsv", **keywords)
        assert not said
        assert_first_study(tree, np.log2(table("all-unlogged", "a.tsv") + 1))
        new = bd.prepare(CASES / "all-unlogged/a.tsv", None, like=tree)
        assert new["a"].equals(tree["a"])


def test_one_unlogged_study_is_logged_alone():
    case = "one-study-unlogged"
    tree, _ = prepared(case, "a.tsv", "b.tsv", "c.tsv")
    assert not tree.attrs["preparation"]["warnings"]
    assert_first_study(tree, table(case, "a.tsv"))
    np.testing.assert_allclose(tree["c/expression"].T, np.log2(table(case, "c.tsv") + 1), 1e-6)
    tree, _ = prepared(case, "a.tsv", "b.tsv", "c.tsv", log=False)
    unlogged, scales = tree.attrs["preparation"]["warnings"]
    assert "study 'c' look unlogged" in unlogged
    assert "in 'c', against" in scales
    assert "scale=True" not in scales


@pytest.mark.parametrize("rank_normal", [False, True])
def test_duplicated_samples_count_once(rank_normal):
    case = "duplicated-samples"
    tree, (said,) = prepared(case, "a.tsv", "a_copy.tsv", rank_normal=rank_normal)
    assert (said.startswith("Found 30 duplicates"), list(tree.children)) == (True, ["a"])
    tree, (said,) = prepared(case, "a.tsv", "b.tsv", rank_normal=rank_normal)
    assert said.startswith("Found 15 duplicates")
    assert "'a_s0' of 'b' is 'a_s0' of 'a'" in said
    copies = [f"b/a_s{at}" for at in range(15)]
    by_hand, said = prepared(case, "a.tsv", "b.tsv", exclude=copies, rank_normal=rank_normal)
    assert (said, tree["a"].sizes["obs"], tree["b"].sizes["obs"]) == ([], 30, 30)
    assert tree.equals(by_hand)


def test_genes_without_a_symbol_are_dropped():
    raw = table("cbioportal-blank-symbols", "a.txt")
    tree, _ = prepared("cbioportal-blank-symbols", "a.txt", log=False)
    assert tree.sizes["gene"] == 54
    assert_first_study(tree, raw[raw.index.notna()].drop(columns="Entrez_Gene_Id"))


@pytest.mark.parametrize("other", ["b.tsv", "c.tsv"])
def test_ensembl_versions_do_not_prevent_a_match(other):
    tree, said = prepared("ensembl-versions", "a.tsv", other, log=True)
    raw = table("ensembl-versions", "a.tsv").rename(index=lambda gene: gene.split(".")[0])
    assert (said, len(raw)) == ([], 60)
    assert_first_study(tree, np.log2(raw + 1))


def test_dates_are_named_and_never_merged():
    tree, (said,) = prepared("excel-dates", "a.tsv", "b.tsv", counts=True)
    assert "8 gene labels look like spreadsheet dates" in said
    assert list(tree["gene"].values) == list(table("excel-dates", "a.tsv").drop("1-Mar").index)
    assert "dates" in prepared("excel-dates", "a.tsv", "c.tsv", counts=True)[1][0]


def test_case_is_named_as_the_cause_and_can_be_ignored():
    with pytest.raises(bd.BlastError, match="only in case.*60 genes would match.*orthologues"):
        prepared("letter-case", "human.tsv", "mouse.tsv", counts=True)
    tree, _ = prepared("letter-case", "mouse.tsv", "human.tsv", counts=True, ignore_case=True)
    assert list(tree["gene"].values) == list(table("letter-case", "mouse.tsv").index)


def test_a_second_header_line_is_skipped():
    tree, _ = prepared("firehose-two-headers", "a.txt", log=False)
    assert_first_study(tree, table("firehose-two-headers", "a.txt", skiprows=[1]))


def test_estimated_counts_are_counts_and_logs_are_not():
    name = "merged.gene_counts.tsv"
    tree, _ = prepared("fractional-counts", name)
    assert_first_study(tree, normalised(table("fractional-counts", name).drop(columns="gene_name")))
    with pytest.raises(bd.BlastError, match="are not counts"):
        bd.prepare(tree, None, counts=True)
    with pytest.warns(bd.BlastWarning, match="logged again"):
        bd.prepare(tree, None, log=True)


@pytest.mark.parametrize("kind", ["", "_gene_name", "_raw"])
@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.filterwarnings("ignore::anndata.OldFormatWarning")
def test_row_numbers_are_never_labels(kind, in_memory):
    anndata = pytest.importorskip("anndata")
    paths = {name: CASES / f"h5ad-numbered-genes/{name}{kind}.h5ad" for name in "ab"}
    objects = {name: anndata.read_h5ad(path) for name, path in paths.items()}
    layer = "raw" if kind == "_raw" else None
    tree = bd.prepare(objects if in_memory else paths, None, log=True, layer=layer)
    assert tree.sizes["gene"] == 55
    for name, data in objects.items():
        data = data.raw.to_adata() if layer else data
        raw = data.to_df().set_axis(data.var.iloc[:, 0], axis=1).T
        expected = np.log2(raw + 1).loc[tree["gene"].values].T
        np.testing.assert_allclose(tree[name]["expression"], expected, rtol=1e-6)


def test_a_long_table_is_pivoted():
    raw = table("long-table", "long.tsv").reset_index()
    expected = raw.pivot(index="feature", columns="sample", values="value")
    assert expected.shape == (20, 6)
    assert_first_study(prepared("long-table", "long.tsv")[0], expected)


@pytest.mark.parametrize(
    ("case", "names"),
    [
        ("numeric-annotation", ["a.csv", "b.csv"]),
        ("statistics-columns", ["a.tsv"]),
        ("statistics-columns", ["total.tsv"]),
    ],
)
def test_ids_statistics_and_totals_are_no_samples(case, names):
    tree, _ = prepared(case, *names, counts=False)
    assert_first_study(tree, table(case, names[0]).filter(regex="^a_"))


@pytest.mark.parametrize(
    ("folder", "file", "counts", "tpm"),
    [
        ("salmon", "{}.sf", "NumReads", "TPM"),
        ("salmon_tree", "{}/quant.sf", "NumReads", "TPM"),
        ("kallisto", "{}.tsv", "est_counts", "tpm"),
        ("rsem", "{}.genes.results", "expected_count", "TPM"),
        ("gdc", "{}.star_gene_counts.tsv", "unstranded", "tpm_unstranded"),
        ("star", "{}.ReadsPerGene.out.tab", 1, 1),
    ],
)
def test_a_folder_of_a_quantifier_s_output_is_one_study(folder, file, counts, tpm):
    options = {"comment": "#", "header": None if folder == "star" else 0}
    files = {
        sample: table("per-sample-files", f"{folder}/{file.format(sample)}", **options).tail(60)
        for sample in ("s1", "s2", "s3")
    }
    raw, abundance = (pd.DataFrame({s: f[c] for s, f in files.items()}) for c in (counts, tpm))
    assert_first_study(prepared("per-sample-files", folder)[0], normalised(raw))
    assert_first_study(prepared("per-sample-files", folder, log=True)[0], np.log2(abundance + 1))


def test_a_quantifier_s_file_is_one_sample():
    tree, said = prepared("per-sample-files", "salmon/s1.sf", "salmon/s2.sf", counts=True)
    assert [study.sizes["obs"] for study in tree.children.values()] == [1, 1]
    assert "Give a folder" in said[0]


R_GENES, R_SAMPLES = ["TP53", "ACTB", "Café", "EGFR", "MYC", "KRAS"], ["s1", "s2", "s3", "s4"]


@pytest.mark.parametrize(
    "name", ["integer_matrix", "plain_matrix", "table", "data_frame", "tibble"]
)
def test_r_matrices_and_data_frames_are_read(name):
    pytest.importorskip("rdata")
    tree, _ = prepared("r", f"{name}.rds", samples=CASES / "r/sheet.rds", missing="keep")
    values = np.append(np.arange(1, 24), np.nan).reshape(4, 6).T
    assert_first_study(tree, pd.DataFrame(values, R_GENES, R_SAMPLES))
    assert list(tree[name]["group"].values) == ["2", "1", "", "2"]
    np.testing.assert_array_equal(tree[name]["age"], [61, np.nan, 40, 55])


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("sparse.rds", "write10xCounts"),
        ("list.rds", r"as\.matrix\(x\$NAME\)"),
        ("expression_set.rds", r"exprs\(x\)"),
        ("dge_list.rds", r"x\$counts"),
        ("workspace.RData", r"load\("),
    ],
)
def test_other_r_objects_get_the_lines_that_export_them(name, line):
    pytest.importorskip("rdata")
    with pytest.raises(bd.BlastError, match=line):
        prepared("r", name)
