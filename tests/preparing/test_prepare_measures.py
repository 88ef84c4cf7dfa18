"""Tables with several measures of each sample, and studies with a file for each."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from support.preparing import FAULTS, first, prepared
from support.tables import assert_same_table

import blast_dask as bd

SAMPLES = ["s1", "s2", "s3"]
VALUES = pd.DataFrame(np.arange(1.0, 13).reshape(4, 3) / 16, list("ABCD"), SAMPLES)


def test_zeros_among_intensities_are_missing():
    sources = [FAULTS / "intensity-zeros" / name for name in ("a.tsv", "b.tsv")]
    assert "gaps" not in prepared(sources, zeros="values")[0].attrs
    tree = bd.prepare(sources, None)
    assert [gaps["missing_values"] for gaps in tree.attrs["gaps"].values()] == [279, 271]
    np.testing.assert_allclose(
        first(tree).loc[["a01", "a31"], "SNRPD3"], [24.48, np.nan], atol=1e-4
    )
    assert first(bd.prepare(sources[0], None, like=tree)).equals(first(tree))


def test_zeros_among_the_logs_of_a_microarray():
    random = np.random.default_rng(0)
    logs = random.normal(random.uniform(3.5, 12, 100), 0.3, (30, 100))
    is_seen = random.random(logs.shape) > 0.03
    np.testing.assert_array_equal(first(bd.prepare(logs * is_seen, None)).notna(), is_seen)
    counts = random.poisson(2 ** (logs - 4))
    assert "gaps" not in bd.prepare(counts, None, log=True).attrs


def test_the_tables_of_proteomics_tools():
    def read(path, **keywords):
        return first(bd.prepare({"a": FAULTS / path}, None, missing="keep", **keywords))

    found = read("maxquant-protein-groups/a_proteinGroups.txt", log=True)
    assert found.shape == (12, 94)
    np.testing.assert_allclose(found.loc[["A01", "A04"], "P10000"], [22.43, np.nan], atol=1e-4)
    found = read("maxquant-protein-groups/a_proteinGroups.txt", log=True, layer="Intensity")
    assert found.loc["A01", "P10000"] == approx(np.log2(7345911))
    found = read("diann-sequence-counts/a.pg_matrix.tsv", log=True)
    assert (found.shape, found["P10000"].iloc[0]) == ((12, 100), approx(23.34, abs=1e-4))
    found = read("olink-long/a_NPX.csv")
    assert (found.shape, found.loc["a01", "MBOAT2"]) == ((12, 60), approx(1.13))


def table(tmp_path, *patterns, others=1000):
    """The first pattern heads the values, and the others something else."""
    parts = [
        VALUES.rename(columns=p.format) * (others if at else 1) for at, p in enumerate(patterns)
    ]
    pd.concat(parts[::-1], axis=1).to_csv(tmp_path / "a.tsv", sep="\t", index_label="ID_REF")
    return tmp_path / "a.tsv"


@pytest.mark.parametrize(
    "patterns",
    [
        ("{} MaxLFQ Intensity", "{} Intensity", "{} Spectral Count", "{} Unique Spectral Count"),
        ("Abundances (Normalized): {}", "Abundance: {}", "Abundances Count: {}"),
        ("{}.AVG_Beta", "{}.Intensity", "{}.Signal_A", "{}.Signal_B", "{}.Detection Pval"),
        ("Reporter intensity corrected {}", "Reporter intensity {}", "Reporter intensity count {}"),
        ("{}_counts", "{}_beads"),
        ("{}", "{} Methylated signal", "{} Unmethylated signal"),
    ],
)
def test_the_one_right_measure_is_taken(patterns, tmp_path):
    found = first(bd.prepare(table(tmp_path, *patterns), None))
    assert_same_table(found, VALUES.T)


@pytest.mark.parametrize(
    "names", [("Methylated signal", "Unmethylated signal"), ("Meth", "Unmeth"), ("Ratio", "Height")]
)
def test_measures_that_cannot_be_ranked_are_named_with_the_option(names, tmp_path):
    path = table(tmp_path, *(f"{{}} {name}" for name in names))
    with pytest.raises(bd.BlastError, match=f"'{names[1]}', '{names[0]}'.*--layer"):
        bd.prepare(path, None)
    np.testing.assert_array_equal(first(bd.prepare(path, None, layer=names[0])), VALUES.T)
    others = [f"{sample} {names[1]}" for sample in SAMPLES]
    np.testing.assert_array_equal(first(bd.prepare(path, None, exclude=others)), VALUES.T)


@pytest.mark.parametrize(
    "patterns", [("alpha_{}", "beta_{}"), ("{}", "{}_beta"), ("{}_ctrl", "{}_treated")]
)
def test_a_design_in_the_headings_is_no_set_of_measures(patterns, tmp_path):
    assert len(first(bd.prepare(table(tmp_path, *patterns, others=3), None))) == 6


def test_a_column_that_is_empty_at_the_top(tmp_path):
    path = FAULTS / "late-flag-column/a.tsv"
    assert first(bd.prepare(path, None)).shape == (10, 694)
    found = first(bd.prepare(path, None, exclude="Reverse"))
    assert (found.shape, found.loc["S02", "SNRPD3"]) == ((10, 700), approx(9.42))
    # With a number in it, it is a sample with a fault.
    (tmp_path / "a.tsv").write_text(path.read_text().replace("+", "1.5", 1))
    with pytest.raises(bd.BlastError, match=r"'\+' is not a number"):
        bd.prepare(tmp_path / "a.tsv", None)


def stringtie(name):
    rows = [
        (gene, value / loci)
        for gene, value in VALUES[name].items()
        for loci in [1 + (gene == "ABC"[SAMPLES.index(name)])]
        for _ in range(loci)
    ]
    header = "Gene ID\tGene Name\tReference\tStrand\tStart\tEnd\tCoverage\tFPKM\tTPM\n"
    return {
        "abund.tab": header + "".join(f"{g}\t-\tchr1\t+\t1\t9\t2.0\t3.0\t{v}\n" for g, v in rows)
    }


def htseq(name):
    counts = VALUES[name].to_csv(sep="\t", header=False) + "__no_feature\t5\n"
    return {"counts.txt": counts, "run.log": "reads 100\nkept 90\n"}


def feature_counts(name):
    rows = "".join(f"{g}\tchr1\t1\t9\t+\t9\t{v}\n" for g, v in VALUES[name].items())
    header = f"# Program:featureCounts\nGeneid\tChr\tStart\tEnd\tStrand\tLength\t{name}.bam\n"
    return {"txt": header + rows, "txt.summary": f"Status\t{name}.bam\nAssigned\t9\nOther\t1\n"}


def salmon(name):
    header = "Name\tLength\tEffectiveLength\tTPM\tNumReads\n"
    rows = "".join(f"{g}\t9\t8\t1\t{v}\n" for g, v in VALUES[name].items())
    return {
        "quant.genes.sf": header + rows,
        "quant.sf": header + "t1\t9\t8\t1\t7\nt2\t9\t8\t1\t7\n",
    }


@pytest.mark.parametrize(
    ("program", "joint"),
    [(stringtie, "/"), (htseq, "/"), (feature_counts, "."), (feature_counts, "/"), (salmon, "/")],
)
def test_a_file_or_a_folder_for_each_sample(program, joint, tmp_path):
    for name in SAMPLES:
        for file, text in program(name).items():
            (tmp_path / f"{name}{joint}{file}").parent.mkdir(exist_ok=True)
            (tmp_path / f"{name}{joint}{file}").write_text(text)
    found = first(bd.prepare(tmp_path, None, counts=False))
    assert_same_table(found, VALUES.T)
    if program is salmon:
        found = first(bd.prepare(tmp_path, None, gene_names={"t1": "A", "t2": "A"}, counts=False))
        assert list(found["A"]) == [14] * 3
