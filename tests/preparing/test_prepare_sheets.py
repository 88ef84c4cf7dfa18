"""Clinical sheets as they come: their ids, and the values of their traits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.preparing import FAULTS, first, prepared, report_of

import blast_dask as bd

CLINICAL = FAULTS / "clinical-sheets"
R = Path(__file__).parent / "cases/r"
BARCODES = [f"{base}GTAGATTAACACGAA" for base in "ACGT"]


def study(labels):
    return pd.DataFrame(np.arange(2.0 * len(labels)).reshape(-1, 2) + 0.5, labels, ["A", "B"])


def joined(sources, ids):
    """The row that each sample got."""
    sheet = pd.DataFrame({"id": ids, "row": range(len(ids))})
    tree = prepared({n: study(labels) for n, labels in sources.items()}, samples=sheet)[0]
    return [row for node in tree.children.values() for row in node["row"].to_numpy()]


def test_codes_for_missing_are_missing():
    sheet = CLINICAL / "data_clinical_sample.txt"
    for given in (sheet, pd.read_table(sheet, comment="#")):
        node = prepared(CLINICAL / "a.tsv", samples=given)[0]["a"]
        ages = node["AGE"].to_pandas()
        np.testing.assert_array_equal(ages[["TCGA-ZA-9000-01", "TCGA-ZA-9003-01"]], [71, np.nan])
        assert set(node["SEX"].to_numpy()) == {"Female", "Male", ""}


def test_a_far_repeated_number_is_named_and_can_be_made_missing():
    sources, sheet = [CLINICAL / "a.tsv", CLINICAL / "b.tsv"], CLINICAL / "samples.tsv"
    (said,) = prepared(sources, samples=sheet)[1]
    assert "'AGE' has -999 in 4 of 80" in said
    for codes in (-999, ["-999.0"], {"AGE": [-999]}):
        tree = bd.prepare(sources, None, samples=sheet, na_values=codes)
        assert sum(int(tree[name]["AGE"].isnull().sum()) for name in "ab") == 4


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        ([1, 2, 3, 4, 99, 99], "99 in 2"),
        ([0, 1, 0, 1, -9, -9], "-9 in 2"),
        ([0.1, 1, 10, 100, 1000, 1000], None),
        ([-1, -1, 0, 1, 2, 3], None),
    ],
)
def test_doubts_about_traits(values, warning):
    labels = list("uvwxyz")
    said = prepared(study(labels), samples=pd.DataFrame({"trait": values}, labels))[1]
    assert [warning in line for line in said] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["Male", "male", "Female", "Male", "FEMALE", "Female"], {"Male", "Female"}),
        (["AA", "Aa", "aa"] * 2, {"AA", "Aa", "aa"}),
    ],
)
def test_levels_that_differ_only_in_case_are_one(values, levels):
    labels = list("uvwxyz")
    tree = bd.prepare({"a": study(labels)}, None, samples=pd.DataFrame({"trait": values}, labels))
    assert set(tree["a"]["trait"].values) == levels


def test_a_sheet_has_one_decimal_mark(tmp_path):
    for text in (
        "id;dose;reads\nx;0,5;1.234\ny;2,25;987",
        "id\tdose\treads\nx\t0.5\t1,234\ny\t2.25\t987",
    ):
        (tmp_path / "sheet.csv").write_text(text)
        node = bd.prepare({"a": study(["x", "y"])}, None, samples=tmp_path / "sheet.csv")["a"]
        assert (list(node["dose"]), list(node["reads"])) == ([0.5, 2.25], [1234, 987])


def test_an_r_table_and_r_dates():
    tree = bd.prepare(R / "crosstab.rds", None, samples=R / "dates.rds")
    assert first(tree).to_dict("list") == {"MYC": [0, 1], "TP53": [1, 1]}
    assert list(tree["crosstab"]["day"]) == ["2020-01-01", ""]
    assert list(tree["crosstab"]["time"]) == ["2020-01-01T10:00:00", "2021-01-01"]


def test_numbers_can_be_named_as_categories():
    path = FAULTS / "integer-categories/a.h5ad"
    tree = bd.prepare(path, None, counts=True, categories="seurat_clusters")
    assert set(tree["a"]["seurat_clusters"].to_numpy()) == {"0", "1", "2"}
    with pytest.raises(bd.BlastError, match="no such metadata"):
        bd.prepare(path, None, categories="cluster")


def test_patients_rows_go_to_their_samples():
    tree = bd.prepare(CLINICAL / "a.tsv", None, samples=CLINICAL / "data_clinical_patient.txt")
    assert list(tree["a"]["AGE"][:2]) == [71, 49]
    assert "by 'PATIENT_ID', whose ids start the samples' labels" in report_of(tree)


def test_cells_are_found_by_source_and_barcode_or_by_source_alone():
    folder = FAULTS / "sheet-prefixed-barcodes"
    sources = [folder / "donor1", folder / "donor2"]
    tree = bd.prepare(sources, None, counts=True, samples=folder / "meta.csv")
    kinds = tree["donor1"]["cell_type"].sel(obs=["TAGCGCTTCGGATTGT-1", "ACTTTTTAAGCCCGGC-1"])
    assert list(kinds) == ["T", "B"]
    tree = bd.prepare(sources, None, counts=True, samples=folder / "donors.csv")
    assert [set(n["disease"].to_numpy()) for n in tree.children.values()] == [
        {"normal"},
        {"tumour"},
    ]


def test_a_barcodes_ending_is_its_row_of_aggregation_csv():
    folder = FAULTS / "sheet-cellranger-aggr"
    keywords = {"samples": folder / "aggregation.csv", "group_by": "sample_id"}
    tree = bd.prepare(folder / "filtered_feature_bc_matrix", None, counts=True, **keywords)
    assert [tree[name].sizes["obs"] for name in ("ctrl", "stim")] == [60, 60]
    assert tree["ctrl"]["condition"].sel(obs="CGCAACAGAATTCGTG-1") == "control"


A, C, G, T = BARCODES


@pytest.mark.parametrize(
    ("sources", "ids", "rows"),
    [
        (
            {"a": [A, C], "b": [G, T]},
            [f"{T}-1_2", f"{G}-1_2", f"{A}-1_1", f"{C}-1_1"],
            [2, 3, 1, 0],
        ),
        (
            {"GSM1_x": [A, C], "GSM2_y": [A, C]},
            [f"y:{A}", f"y:{C}", f"x:{A}", f"x:{C}"],
            [2, 3, 0, 1],
        ),
        ({"a": [f"{A}-1", f"{C}-1"], "b": [f"{G}-1"]}, [f"{G}-2", f"{A}-1", f"{C}-1"], [1, 2, 0]),
        ({"p1": ["A1", "A2"], "p2": ["A1"]}, ["A1_p2", "A1_p1", "A2_p1"], [1, 2, 0]),
        ({"a": [r"D:\runs\s1.raw", "s1_2.mzML"]}, ["s1_2", "s1"], [1, 0]),
        ({"a": ["s1", "s2"]}, ["out/s2/quant.sf", "out/s1/quant.sf"], [1, 0]),
        ({"a": ["P1T", "P10_N", "P10.T"]}, ["P10", "P1"], [1, 0, 0]),
        ({"a": ["TCGA.AB.1234.01"]}, ["TCGA-AB-1235-01A-11R", "TCGA-AB-1234-01A-11R"], [1]),
        ({"GSM1_d1": ["x", "y"], "GSM2_d10": ["x"]}, ["d10", "d1"], [1, 1, 0]),
    ],
)
def test_ids_that_are_not_simply_labels(sources, ids, rows):
    assert joined(sources, ids) == rows


@pytest.mark.parametrize(
    ("sources", "ids", "message"),
    [
        ({"a": ["P1-2-x", "P3-x"]}, ["P1", "P1-2", "P3"], "ambiguous"),
        ({"a": ["P1", "P2"]}, ["P1_T", "P1_N", "P2_T"], "ambiguous"),
        ({"a": [A, C]}, [f"x_{A}", f"x_{C}", f"y_{A}", f"y_{C}"], "ambiguous"),
        ({"a": [A, C], "b": [A, C]}, [f"x_{A}", f"x_{C}"], "ambiguous"),
        ({"a": ["P1.tumour", "P2.tumour"]}, ["P1.normal", "P2.normal"], "No column"),
    ],
)
def test_a_doubtful_match_is_refused(sources, ids, message):
    with pytest.raises(bd.BlastError, match=message):
        joined(sources, ids)


def test_a_row_for_each_group_of_the_sources_own():
    cells = study(list("wxyz")).assign(donor=["d2", "d1", "d2", "d1"])
    sheet = pd.DataFrame({"patient": ["d1", "d2"], "weight": [60, 70]})
    assert list(bd.prepare({"a": cells}, None, samples=sheet)["a"]["weight"]) == [70, 60, 70, 60]


def test_a_column_of_libraries_tells_repeated_barcodes_apart():
    sheet = pd.DataFrame({"barcode": [A, C, A, G], "library": list("xxyy"), "row": range(4)})
    tree = prepared({"a": study([A, G]), "b": study([C, A])}, samples=sheet)[0]
    assert [list(tree[name]["row"]) for name in "ab"] == [[2, 3], [1, 0]]


def test_the_longest_id_that_starts_a_label_comes_before_the_patients():
    sheet = pd.DataFrame({"patient": ["P1", "P1"], "sample": ["P1-01", "P1-11"], "row": [0, 1]})
    tree = bd.prepare({"a": study(["P1-11A-x", "P1-01A-y"])}, None, samples=sheet)
    assert list(tree["a"]["row"]) == [1, 0]
