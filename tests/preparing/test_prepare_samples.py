"""Sample sheets, and telling samples from the other things that tables hold."""

import numpy as np
import pandas as pd
import pytest

import blast_dask as bd
from blast_dask.cli import main

GENES = [f"ENSG{at:011d}" for at in range(80)]


def logs(samples, seed=0):
    """Genes by samples, on a log scale."""
    levels = np.random.default_rng(99).normal(7, 2, (len(GENES), 1))
    noise = np.random.default_rng(seed).normal(0, 0.5, (len(GENES), len(samples)))
    return pd.DataFrame(np.abs(levels + noise), GENES, list(samples)).round(4)


def saved(folder, content, name="a.csv"):
    text = content.to_csv() if isinstance(content, pd.DataFrame) else content
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def values(study, name):
    return list(study[name].values)


IDS = ["007", "7", "A-1", "b 2"]
SHEET = (
    "sample,id,age,dose,tissue,zip,ok\n1,b 2,61,0.5,none,01234,TRUE\n2,A-1,NA,1.25,NA,99999,FALSE\n"
    "3,7,40,2,Café,11111,TRUE\n4,007,55,,liver,22222,TRUE\n"
)
SHEETS = {
    "clean": SHEET,
    "european": SHEET.replace(",", ";").replace(".", ",").encode("cp1252"),
    "utf-16 tabs": SHEET.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "title": "Samples of 2020,,,,,,\n\n" + SHEET + ",,,,,,\n",
    "comments": "#Sample,Id,Age,Dose,Tissue,Zip,Ok\n#STRING\n" + SHEET,
    "hashed header": "#" + SHEET,
    "short header": SHEET.removeprefix("sample,"),
    "units": SHEET.replace("\n", "\n,,years,mg,,,\n", 1),
    "a row twice": SHEET + SHEET.splitlines()[1],
}


@pytest.mark.parametrize("content", SHEETS.values(), ids=SHEETS)
def test_a_sheet_keeps_its_ids_and_types(tmp_path, content):
    sheet = saved(tmp_path, content)
    study = bd.prepare({"a": logs(IDS)}, None, samples=sheet)["a"]
    assert values(study, "obs") == IDS
    assert values(study, "tissue") == ["liver", "Café", "", "none"]
    assert values(study, "zip") == ["22222", "11111", "99999", "01234"]
    assert study["ok"].dtype == bool
    np.testing.assert_array_equal(study["age"], [55, 40, np.nan, 61])
    np.testing.assert_array_equal(study["dose"], [np.nan, 2, 1.25, 0.5])


@pytest.mark.parametrize("form", ["frame", "xlsx"])
def test_types_survive_in_the_store(tmp_path, form):
    columns = {"batch": pd.Categorical(["x", "y", None, "x"]), "n": [1, 2, 3, 4]}
    sheet = pd.DataFrame(columns | {"age": pd.array([5, None, 7, 8], "Int64")}, IDS)
    if form == "xlsx":
        with pd.ExcelWriter(tmp_path / "s.xlsx") as book:
            pd.DataFrame({"About": ["these data"]}).to_excel(book, sheet_name="notes", index=False)
            sheet.to_excel(book, sheet_name="samples", startrow=2, startcol=1)
    samples = sheet if form == "frame" else tmp_path / "s.xlsx"
    bd.prepare({"a": logs(IDS[::-1])}, tmp_path / "s.zarr", samples=samples)
    study = bd.open_studies(tmp_path / "s.zarr")["a"]
    assert values(study, "batch") == ["x", "", "y", "x"]
    assert (study["n"].dtype, values(study, "n")) == (np.int64, [4, 3, 2, 1])
    np.testing.assert_array_equal(study["age"], [8, 7, np.nan, 5])


def test_numbers_that_are_categories_are_not_taken_for_amounts():
    anndata = pytest.importorskip("anndata")
    batch = pd.DataFrame({"batch": pd.Categorical([2, 1, 1, 2])}, IDS)
    data = anndata.AnnData(logs(IDS).T, batch.rename(columns={"batch": "lane"}))
    study = bd.prepare({"a": data}, None, samples=batch)["a"]
    assert values(study, "batch") == ["2", "1", "1", "2"]
    assert (values(study, "lane"), study["lane"].attrs) == ([2, 1, 1, 2], {"categorical": True})


@pytest.mark.parametrize(
    ("labels", "ids"),
    [
        (["X007", "X7", "A.1", "b.2"], IDS),
        (IDS, ["X007", "X7", "A.1", "b.2"]),
        (["out/s1.bam", "out/s2Aligned.sortedByCoord.out.bam", "S3.CEL.gz", "s4"], "s1 s2 s3 s4"),
        (["001", "002", "010", "100"], ["1", "2", "10", "100"]),
    ],
)
def test_ids_are_found_though_programs_changed_them(labels, ids):
    ids = ids.split() if isinstance(ids, str) else ids
    sheet = pd.DataFrame({"id": ids, "at": [10, 11, 12, 13]}).iloc[::-1]
    assert values(bd.prepare({"a": logs(labels)}, None, samples=sheet)["a"], "at") == [
        10,
        11,
        12,
        13,
    ]


def test_row_numbers_do_not_pass_for_the_ids(tmp_path):
    sheet = saved(tmp_path, ",mouse,sex\n1,3,F\n2,1,M\n3,2,M\n")
    assert values(bd.prepare({"a": logs("123")}, None, samples=sheet)["a"], "sex") == list("MMF")


def test_ids_that_repeat_need_a_study_column():
    sources = {"a": logs("xyz"), "b": logs("yx", 1)}
    sheet = pd.DataFrame({"well": list("xyxyz"), "site": list("bbaaa"), "at": [5, 4, 3, 2, 1]})
    tree = bd.prepare(sources, None, samples=sheet)
    assert (values(tree["a"], "at"), values(tree["b"], "at")) == ([3, 2, 1], [4, 5])
    with pytest.raises(bd.BlastError, match="differing rows for 'x', 'y'.*column 'study'"):
        bd.prepare(sources, None, samples=sheet.drop(columns="site"))
    with pytest.warns(bd.BlastWarning, match="no row for 2 samples .* of 'b'"):
        tree = bd.prepare(sources, None, samples=sheet[2:])
    assert np.isnan(tree["b"]["at"]).all()
    with pytest.warns(bd.BlastWarning, match="given the same row"):
        bd.prepare(sources, None, samples=sheet[2:].drop(columns="site"))


def test_what_is_unmatched_is_reported_on_either_side():
    sheet = pd.DataFrame({"batch": [1, 1, 2, 2, 2]}, list("abcdz"))
    with pytest.warns(bd.BlastWarning) as caught:
        tree = bd.prepare(logs("abcde"), None, samples=sheet, group_by="batch")
    assert "no row for 1 sample ('e')" in str(caught[0].message)
    assert {name: values(study, "obs") for name, study in tree.children.items()} == {
        "1": ["a", "b"],
        "2": ["c", "d"],
    }
    assert tree.attrs["preparation"]["sample_sheet"]["rows_without_sample"]["labels"] == ["z"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("id,x\np,1\nq,2\n", "No column .* 'a', 'b', 'c'"),
        ("a,1\nb,2\nc,3\n", "starts with the sample 'a'"),
        ("one,other\na,b\nb,c\nc,a\n", "'one' and 'other' both have"),
        ("id,x\na,1,2\nb,2\nc,3\n", "line 2: 3 cells"),
        ('id,x\na,"1\nb,2\nc,3\n', "quotation mark on line 2"),
        ("id,x\n", "no rows"),
    ],
)
def test_a_sheet_that_cannot_be_followed_is_refused(tmp_path, content, cause):
    with pytest.raises(bd.BlastError, match=cause):
        bd.prepare(logs("abc"), None, samples=saved(tmp_path, content))


def test_a_stray_word_among_numbers_is_pointed_out(tmp_path):
    sheet = saved(tmp_path, "id,age\na,1\nb,2\nc,>89\nd,4\ne,5\n")
    with pytest.warns(bd.BlastWarning, match="'age', as '>89' is no number"):
        bd.prepare(logs("abcde"), None, samples=sheet)


RANDOM = np.random.default_rng(5)
NORMAL, UNIFORM = RANDOM.normal(size=len(GENES)), RANDOM.uniform(size=len(GENES))
SAMPLES = [f"s{at}" for at in range(8)]
KNOWN = {
    "limma": dict.fromkeys(["logFC", "AveExpr", "t", "P.Value", "adj.P.Val", "B"], NORMAL),
    "edgeR": dict.fromkeys(["logFC", "logCPM", "F", "LR", "PValue", "FDR"], UNIFORM),
    "contrasts": {"A_vs_B.log2FoldChange": NORMAL, "padj (A vs B)": UNIFORM, "stat": NORMAL},
    "bounded p": {"p-value": "<0.001"},
    "summaries": {"Mean": 1.5, "row sums": 2.5},
    "unnamed mean": {"Wert": logs(SAMPLES).mean(axis=1).round(3)},
    "cluster of genes": {"cluster": RANDOM.integers(1, 4, len(GENES))},
    "ids": {"UniGene_ID": RANDOM.integers(10**5, size=len(GENES))},
    "detection": {f"{name}.Detection Pval": UNIFORM for name in SAMPLES},
}


@pytest.mark.parametrize("extra", KNOWN.values(), ids=KNOWN)
def test_columns_are_left_out_by_their_headings(tmp_path, extra):
    study = bd.prepare(saved(tmp_path, logs(SAMPLES).assign(**extra)), None)["a"]
    np.testing.assert_allclose(study["expression"], logs(SAMPLES).T, rtol=1e-6)


def test_samples_with_such_names_are_kept(tmp_path):
    for names in (
        list("ABCDEF"),
        ["total_RNA_1", "COVID", "T", "N"],
        ["control", "treatment", "dose", "b"],
        ["a_logFC", "b_logFC"],
        ["FDR_1", "FDR_2", "c"],
    ):
        assert values(bd.prepare(saved(tmp_path, logs(names)), None)["a"], "obs") == names
    tested = logs("ABCDEF").assign(FDR=UNIFORM)
    assert values(bd.prepare(saved(tmp_path, tested), None)["a"], "obs") == list("ABCDEF")


UNKNOWN = {
    "large": (RANDOM.integers(10**5, size=len(GENES)), "times the usual size"),
    "small": (UNIFORM, "times the usual size"),
    "whole": (RANDOM.integers(1, 15, len(GENES)), "only whole numbers"),
    "signed": (8 * NORMAL, "negative values"),
    "unrelated": (7 + 2 * NORMAL, "does not rise and fall"),
}


@pytest.mark.parametrize(("column", "how"), UNKNOWN.values(), ids=UNKNOWN)
def test_a_column_unlike_the_others_is_named_and_can_be_excluded(tmp_path, column, how):
    path = saved(tmp_path, logs(SAMPLES).assign(Wert=column))
    with pytest.warns(bd.BlastWarning) as caught:
        bd.prepare(path, None)
    assert any(all(w in str(each.message) for w in ("'Wert'", how, "exclude=")) for each in caught)
    assert values(bd.prepare(path, None, exclude="Wert")["a"], "obs") == SAMPLES


def test_traits_among_genes_are_metadata_or_are_named(tmp_path):
    frame = logs(SAMPLES).T.assign(age=range(50, 58), Gewicht=range(50, 130, 10)).astype(float)
    frame.loc["Mean"] = frame.mean()
    with pytest.warns(bd.BlastWarning, match="taken as genes.*'Gewicht'"):
        bd.prepare(saved(tmp_path, frame), None)
    study = bd.prepare(tmp_path / "a.csv", None, exclude=["Gewicht"])["a"]
    assert (values(study, "gene"), values(study, "obs")) == (GENES, SAMPLES)
    assert values(study, "age") == list(range(50, 58))


def test_the_command_excludes_and_refuses_a_label_that_is_not_there(tmp_path, capsys):
    frame = logs(SAMPLES).assign(share=[f"{at}%" for at in range(len(GENES))])
    command = ["prepare", str(saved(tmp_path, frame)), "-o", str(tmp_path / "s.zarr")]
    assert main([*command, "--exclude", "share", "s99"]) == 1
    assert "names 's99'" in capsys.readouterr().err
    assert main([*command, "--exclude", "s0,s1", "share", "--exclude", "a/s2"]) == 0
    assert values(bd.open_studies(tmp_path / "s.zarr")["a"], "obs") == SAMPLES[3:]


def test_a_sample_is_excluded_without_the_gene_of_its_number():
    frame = pd.DataFrame(np.arange(9).reshape(3, 3), ["5", "7", "8"], ["7", "9", "11"])
    study = bd.prepare({"a": frame}, None, exclude=[7])["a"]
    np.testing.assert_array_equal(study["expression"], frame.drop("7"))
    assert values(bd.prepare({"a": frame.to_numpy()}, None, exclude=["1"])["a"], "obs") == [
        "0",
        "2",
    ]


def test_a_table_of_test_results_is_refused(tmp_path):
    with pytest.raises(bd.BlastError, match="results of a test"):
        bd.prepare(saved(tmp_path, pd.DataFrame({"logFC": NORMAL, "FDR": UNIFORM}, GENES)), None)


ROWS = "x,1,2,3,4\ny,5,6,7,8\nz,9,9,9,8\n"
HEADERS = {
    "groups": ("gene,a,b,c,d\ngroup,u,u,v,v\n", "group"),
    "numbered groups": ("gene,a,b,c,d\nbatch,1,1,2,2\n", "batch"),
    "groups first": (",u,u,v,v\ngene,a,b,c,d\n", "header_1"),
    "pandas": ("sample,a,b,c,d\nkind,u,u,v,v\ngene,,,,\n", "kind"),
}


@pytest.mark.parametrize(("header", "column"), HEADERS.values(), ids=HEADERS)
def test_further_header_lines_describe_the_samples(tmp_path, header, column):
    tree = bd.prepare(saved(tmp_path, header + ROWS), None, group_by=column)
    first, second = tree.children.values()
    assert (values(tree, "gene"), values(first, "obs")) == (list("xyz"), ["a", "b"])
    np.testing.assert_array_equal(second["expression"], [[3, 7, 9], [4, 8, 8]])


@pytest.mark.parametrize(
    "header",
    [
        "REF,a,a,b,b\ngene,raw_count,TPM,raw_count,TPM\n",
        "gene,a_count,a_TPM,b_count,b_TPM\n",
        "gene,read count.a,FPKM.a,read count.b,FPKM.b\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*look like logs")
def test_one_measure_of_each_sample_is_taken(tmp_path, header):
    path = saved(tmp_path, header + ROWS)
    study = bd.prepare(path, None)["a"]
    assert values(study, "obs") == ["a", "b"]
    np.testing.assert_array_equal(study["expression"], [[1, 5, 9], [3, 7, 9]])
    logged = bd.prepare(path, None, log=True)["a"]["expression"]
    np.testing.assert_allclose(logged, np.log2([[3, 7, 10], [5, 9, 9]]), rtol=1e-6)


def long(**names):
    return logs(SAMPLES).rename_axis("gene").reset_index().melt("gene", **names)


LONG = {
    "melted": long(),
    "unknown headings": long(var_name="Probe_Nr").rename(columns={"gene": "Merkmal"}),
    "shuffled, with more": long(var_name="sample")
    .assign(weight=lambda rows: rows["sample"].str[1].astype(int), se=0.1 * np.arange(640))
    .sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("rows", LONG.values(), ids=LONG)
@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_long_tables_are_pivoted(tmp_path, rows, form):
    path = tmp_path / f"a.{form}"
    if form != "frame":
        getattr(rows, f"to_{form}")(path)
    study = bd.prepare({"a": rows if form == "frame" else path}, None)["a"]
    found = study["expression"].to_pandas().loc[SAMPLES, GENES]
    np.testing.assert_allclose(found, logs(SAMPLES).T, rtol=1e-6)
    if "weight" in rows:
        assert values(study, "weight") == [int(name[1]) for name in values(study, "obs")]


def test_delimiters_are_told_from_bars_in_labels_and_commas_in_numbers(tmp_path):
    barred = logs(SAMPLES).rename(index=lambda gene: f"{gene}|7157").abs().astype(int)
    tabbed = long(var_name="sample").assign(view="RNA").to_csv(sep="\t", decimal=",", index=False)
    for content, expected in ((barred, barred), (tabbed, logs(SAMPLES))):
        found = bd.prepare(saved(tmp_path, content), None)["a"]["expression"]
        np.testing.assert_allclose(found, expected.T, rtol=1e-6)


def test_a_long_table_may_hold_studies_but_no_pair_twice():
    rows = long(var_name="sample")
    both = pd.concat(
        [rows.assign(study="u"), rows.assign(study="v", value=rows["value"].to_numpy()[::-1])]
    )
    tree = bd.prepare(both.reset_index(drop=True), None, group_by="study")
    np.testing.assert_allclose(tree["v"]["expression"], logs(SAMPLES).T.iloc[::-1, ::-1], rtol=1e-6)
    with pytest.warns(bd.BlastWarning, match="could not be pivoted"):
        bd.prepare(rows.drop(columns="gene"), None)
    with pytest.raises(bd.BlastError, match="more than once"):
        bd.prepare(both.drop(columns="study").reset_index(drop=True), None)


@pytest.mark.parametrize("name", ["expression.csv.gz", "expression.rds"])
def test_the_bladder_batches_come_from_the_sheet(shared, name):
    folder = shared / "data/bladder"
    tree = bd.prepare(folder / name, None, samples=folder / "samples.csv", group_by="batch")
    raw, sheet = (
        pd.read_csv(folder / n, index_col=0) for n in ("expression.csv.gz", "samples.csv")
    )
    for batch, rows in sheet.groupby("batch"):
        assert values(tree[str(batch)], "cancer") == list(rows["cancer"])
        np.testing.assert_allclose(tree[str(batch)]["expression"], raw[rows.index].T, rtol=1e-6)
