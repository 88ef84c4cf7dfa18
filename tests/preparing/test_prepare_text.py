"""The table reader: text as people save it, the field's dialects, and what must be refused."""

import csv
import gzip
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.preparing.text.numbers import Spelling

CLEAN = "gene,s1,s2,s3\nnan,1.5,-2,3e2\nCafé,4,NA,6.25\n007,7,8,9\n"
VALUES = [[1.5, -2, 300], [4, 5.125, 6.25], [7, 8, 9]]


def read(folder, content, **keywords):
    """The table as stored, with genes in rows."""
    path = Path(folder) / "a.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bd.prepare(path, None, missing="mean", **keywords)["a"]["expression"].T


def assert_table(found, genes, samples, values):
    assert list(found["gene"].values) == list(genes)
    assert list(found["obs"].values) == list(samples)
    np.testing.assert_array_equal(found, np.array(values, np.float32))


SAVED = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("6.25", '"6,25"'),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "title": "Table 1, liver, 2020\n\n" + CLEAN,
    "padded title": "Table 1,,,\n,,,\n" + CLEAN,
    "comments": "# made by x, y\n" + CLEAN + "# end\n",
    "hashed header": "#" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "short header": CLEAN.replace("gene,s1,s2,s3", '"s1","s2","s3"'),
    "row numbers": "".join(f"{n or ''},{s}\n" for n, s in enumerate(CLEAN.splitlines())),
    "labels last": "".join("{2},{0}\n".format(*s.partition(",")) for s in CLEAN.splitlines()),
    "total": CLEAN + "Total,12.5,6,315.25\n",
    **{f"gap {gap}": CLEAN.replace("NA", gap) for gap in ("", "#N/A", "NULL", "n/a", "-", "NaN")},
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_every_way_of_saving_gives_the_same_store(tmp_path, content):
    found = read(tmp_path, content, genes_in="rows")
    assert_table(found, ["nan", "Café", "007"], ["s1", "s2", "s3"], VALUES)


REFUSED = {
    "no bytes": b"",
    "it has no rows": "\n# nothing\n",
    "a header but no rows": "gene,s1,s2\n",
    "no column of numbers": "gene,note\nx,high\ny,low\n",
    "line 4: 2 cells where the table has 4": CLEAN[:-5],
    "line 3: 5 cells": CLEAN.replace("Café", "Ca,fé"),
    "line 3, column 's2': 'low' is not a number": CLEAN.replace("NA", "low"),
    "'1_0' is not a number": CLEAN.replace("NA", "1_0"),
    "'2%' is not a number": "gene,s1,s2\nx,1,2%\ny,3,4%\n",
    "header is repeated": CLEAN + CLEAN,
    "truncated, damaged": gzip.compress(CLEAN.encode())[:-9],
    "code page": CLEAN.replace("Café", "遺伝子ぁ・").encode("shift_jis"),
    "'1,234', whose mark": "gene\ts1\ts2\nx\t1,234\t12\n",
    "'1.234', whose mark": "gene\ts1\ts2\nx\t1.234\t512\n",
    "decimal mark throughout": "gene;s1;s2\nx;1,5;2.5\n",
    "quotation mark on line 2": 'gene,s1,s2\n"x,1,2\ny",3,4\nz,5,6\n',
    "header or a row of values": "TP53,10,20\nEGFR,3,4\n",
    "labels or values": "GAPDH,ACTB\n10,20\n3,4\n",
    "header has 2 cells": "gene,s1\nx,1,2\ny,3,4\n",
    "binary file": bytes(range(256)),
    "web page": "<!DOCTYPE html>\n<p>404</p>",
    "declares 3 genes": "#1.2\n3\t1\nName\tDescription\ts1\nx\tna\t1\ny\tna\t2\n",
    "lacks the line": '!series_matrix_table_begin\n"ID_REF"\t"GSM1"\nx\t1\n',
    "label beyond the limit": CLEAN.replace("007", "x" * 10_001),
    "first 10,000 lines": "#\n" * 10_001 + CLEAN,
}


@pytest.mark.parametrize(("cause", "content"), REFUSED.items(), ids=REFUSED)
def test_refusals_name_the_file_and_the_cause(tmp_path, cause, content):
    path = tmp_path / "a.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(bd.BlastError, match=f"a.txt.*{cause}"):
        bd.prepare(path, tmp_path / "s.zarr", genes_in="rows")
    assert not (tmp_path / "s.zarr").exists()


def test_numbers_are_rounded_correctly():
    cells = ["0.1", "+7", "-.5E-3", "5.", "0.00000000000000000001234567", "9007199254740993"]
    for spelt in (cells, cells[2:]):
        found = Spelling().parse([",".join([*spelt, "", "NA"])], ",")
        np.testing.assert_array_equal(found, [[*map(float, spelt), np.nan, np.nan]])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_one_accent_in_the_last_piece_of_a_table(tmp_path, monkeypatch, encoding):
    set_sizes(monkeypatch, text_piece_bytes=2000)
    genes = [*(f"g{at}" for at in range(900)), "µ–1"]
    text = "gene,a,b\n" + "".join(f"{gene},-1.5,{at % 7}.5\n" for at, gene in enumerate(genes))
    assert list(read(tmp_path, text.encode(encoding))["gene"].values) == genes


def test_a_workbook_s_numbers_are_never_in_doubt(tmp_path):
    frame = pd.DataFrame({"a": [1.234, 512], "b": [3, np.nan]}, pd.Index(["x", 7157], name="gene"))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["these data"]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="data")
    found = bd.prepare(tmp_path / "a.xlsx", None, missing="mean")["a"]["expression"].T
    assert_table(found, ["x", "7157"], "ab", [[1.234, 3], [512, 512]])


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    set_sizes(monkeypatch, longest_line_bytes=100)
    with pytest.raises(bd.BlastError, match="line beyond the limit"):
        read(tmp_path, "gene" + ",s" * 50)


def test_a_long_table_keeps_its_order_and_its_line_numbers(tmp_path, monkeypatch):
    set_sizes(monkeypatch, text_batch_characters=300, band_values=500)
    text = "gene,a,b\n\n" + "".join(f"g{at},{at},{-at}\n" for at in range(900))
    genes = [f"g{at}" for at in range(900)]
    assert_table(read(tmp_path, text), genes, "ab", np.arange(900)[:, None] * [1, -1])
    with pytest.raises(bd.BlastError, match="line 803, column 'b'"):
        read(tmp_path, text.replace(",-800", ",x"))


def test_numbers_as_labels_and_tables_without_any(tmp_path):
    entrez = read(tmp_path, "sample,7157,1956\n1,5,6\n2,7,8\n")
    assert_table(entrez, ["7157", "1956"], "12", [[5, 7], [6, 8]])
    assert_table(
        read(tmp_path, "1 2 3\n4 5 6\n", genes_in="rows"), "01", "012", [[1, 2, 3], [4, 5, 6]]
    )
    no_index = read(tmp_path, "ACTB,IDS\n1.5,2\n3,4\n", genes_in="columns")
    assert_table(no_index, ["ACTB", "IDS"], "01", [[1.5, 3], [2, 4]])
    grouped = read(tmp_path, "gene;a;b\nx;1.234,5;2.000\n")
    assert_table(grouped, "x", "ab", [[1234.5, 2000]])


def test_feature_counts_annotation_is_no_sample(tmp_path):
    text = (
        '# Program:featureCounts v2.0.1; Command:"featureCounts" "-a"\n'
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\ta.bam\tb.bam\n"
        "x\t1\t10\t90\t+\t81\t3\t4\ny\t1;1\t5;50\t9;60\t-;-\t16\t5\t6\nz\t2\t1\t2\t+\t2\t0\t1\n"
    )
    assert_table(read(tmp_path, text), "xyz", ["a.bam", "b.bam"], [[3, 4], [5, 6], [0, 1]])


def test_gct_and_geo_keep_their_sample_metadata(tmp_path):
    gct = "#1.3\n2\t2\t2\t1\nid\tsym\tmass\ta\tb\nsex\tna\tna\tF\tM\nx\tX\t7\t1\t2\ny\tY\t8\t3\t4\n"
    geo = (
        '!Series_title\t"T"\n\n!Sample_characteristics_ch1\t"age: 3"\t"sex: M"\n'
        '!Sample_characteristics_ch1\t"sex: F"\t""\n!series_matrix_table_begin\n'
        '"ID_REF"\t"a"\t"b"\n"x"\t1\t2\n"y"\t3\t4\n!series_matrix_table_end\n'
    )
    for text in (gct, geo):
        found = read(tmp_path, text)
        assert_table(found, "xy", "ab", [[1, 2], [3, 4]])
        assert list(found["sex"].values) == ["F", "M"]


def test_a_table_of_samples_can_be_grouped(tmp_path):
    (tmp_path / "a.csv").write_text("sample,x,plate,y\ns1,1,2,5\ns2,2,10,6\ns3,3,2,7\n")
    tree = bd.prepare(tmp_path / "a.csv", None, group_by="plate")
    assert list(tree.children) == ["2", "10"]
    assert_table(tree["2"]["expression"].T, "xy", ["s1", "s3"], [[1, 3], [5, 7]])


def test_a_folder_of_htseq_files_is_one_study(tmp_path):
    (tmp_path / "a.txt").write_text("7157\t1\n1956\t3\n__no_feature\t900\n")
    (tmp_path / "b.counts.gz").write_bytes(gzip.compress(b"1956\t5\n7157\t5\n__no_feature\t0\n"))
    found = bd.prepare({"h": tmp_path}, None, counts=True)["h"]["expression"]
    assert (list(found["obs"].values), list(found["gene"].values)) == (["a", "b"], ["7157", "1956"])
    np.testing.assert_allclose(
        found, np.log2(1 + 1e6 * np.array([[0.25, 0.75], [0.5, 0.5]])), rtol=1e-6
    )
    (tmp_path / "c.txt").write_text("7157\t1\n")
    with pytest.raises(bd.BlastError, match=r"c\.txt lists 1 genes"):
        bd.prepare({"h": tmp_path}, None)


def write_labelled(path, rows, columns, corner=None):
    values = np.random.default_rng(0).normal(size=(len(rows), len(columns)))
    pd.DataFrame(values, pd.Index(rows, name=corner), columns).to_csv(path)
    return path


def test_orientation_comes_from_the_labels_in_common(tmp_path):
    genes = [f"g{at}" for at in range(40)]
    paths = [
        write_labelled(tmp_path / "a.csv", genes, ["A1", "A2", "A3", "A4"]),
        write_labelled(tmp_path / "b.csv", ["A1", "B2", "B3"], genes, corner="gene"),
    ]
    tree = bd.prepare(paths, None)
    assert list(tree["gene"].values) == genes
    assert tree.attrs["preparation"]["report"][:2] == [
        "a: genes in rows, whose labels the studies have in common.",
        "b: genes in columns, whose labels the studies have in common.",
    ]


def test_shared_sample_ids_do_not_decide_the_orientation(tmp_path):
    wells, genes = [f"A{at}" for at in range(30)], ["u", "v", "w"]
    with pytest.raises(bd.BlastError, match=r"Cannot tell .* genes_in"):
        bd.prepare([write_labelled(tmp_path / f"{n}.csv", wells, genes) for n in "ab"], None)
    for corner, cause in (("gene", "no genes in common"), (None, "Cannot tell")):
        named_two_ways = [
            write_labelled(tmp_path / f"{n}.csv", [f"{n}{at}" for at in range(2000)], wells, corner)
            for n in "ab"
        ]
        with pytest.raises(bd.BlastError, match=cause):
            bd.prepare(named_two_ways, None)


LABELS = st.one_of(
    st.sampled_from(
        ["nan", "NA", "null", "007", "1e5", "7157", "3'UTR", "#1", "!x", "-", "a" * 300]
    ),
    st.text('abAé遺😀01 ,;|"._-', min_size=1, max_size=8).map(lambda text: f"x{text}".strip()),
)
NUMBERS = st.floats(-(2.0**60), 2.0**60, width=32) | st.integers(0, 99)


@st.composite
def saved_tables(draw):
    """A table, and its bytes as Python's own CSV writer saves it with random habits."""
    genes, samples = (draw(st.lists(LABELS, min_size=2, max_size=6, unique=True)) for _ in "gs")
    values = draw(arrays(np.float32, (len(genes), len(samples)), elements=NUMBERS))
    delimiter = draw(st.sampled_from("\t,;"))
    mark = draw(st.sampled_from(".," if delimiter != "," else "."))
    text = io.StringIO()
    ending = draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n"]))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    writer.writerows(draw(st.sampled_from([[], [["A title"]], [["# note"], []]])))
    writer.writerow([draw(st.sampled_from(["gene", ""])), *samples])
    for gene, row in zip(genes, values, strict=True):
        writer.writerow([gene, *(f"{value:.9e}".replace(".", mark) for value in row)])
    content = text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    return genes, samples, values, gzip.compress(content) if draw(st.booleans()) else content


@settings(max_examples=30)
@given(saved_tables())
def test_any_saved_table_reads_back_exactly(saved):
    genes, samples, values, content = saved
    with tempfile.TemporaryDirectory() as folder:
        assert_table(read(folder, content, genes_in="rows"), genes, samples, values)


@settings(max_examples=100)
@given(
    st.lists(st.sampled_from([*'\t,;\n\n"# ', "gene", "x", "1", "2.5", "NA", "\0"]), max_size=30)
)
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_any_text_is_read_as_finite_numbers_or_refused(pieces):
    with tempfile.TemporaryDirectory() as folder:
        try:
            found = read(folder, "".join(pieces), genes_in="rows")
        except bd.BlastError as error:
            # The wording for a library's complaint would hide a fault of the reader's own.
            assert "truncated, damaged" not in str(error) or "\0" in pieces  # noqa: PT017
        else:
            assert np.isfinite(found).all()
