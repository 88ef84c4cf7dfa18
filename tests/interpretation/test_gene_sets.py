"""Each form in which people have gene sets gives the same sets."""

import json
from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest

import blast_dask as bd
from blast_dask.interpretation.gene_sets import read_gene_sets

GENES = [f"{family}{number}" for family in ("CD", "KRT", "ZNF", "IL") for number in range(1, 30)]


def make_sets(sizes):
    random = np.random.default_rng(0)
    names = ("T_cell", "B cell", "HALLMARK_HYPOXIA", "Cycling")
    return {n: random.choice(GENES, s, False).tolist() for n, s in zip(names, sizes, strict=False)}


def text(rows, sep="\t"):
    return "".join(sep.join(row) + "\n" for row in rows)


def in_rows(sets, *about):
    return [[name, *about, *genes] for name, genes in sets.items()]


def in_columns(sets, *about):
    return list(zip_longest(*in_rows(sets, *about), fillvalue=""))


def long(sets, columns=("set", "gene")):
    return pd.DataFrame([(n, g) for n, genes in sets.items() for g in genes], columns=columns)


def wide(sets):
    return pd.DataFrame({name: pd.Series(genes) for name, genes in sets.items()})


FILES = {
    "bare.gmt": lambda s: text(in_rows(s)),
    "na.gmt": lambda s: text(in_rows(s, "na")),
    "about.txt": lambda s: text(in_rows(s, 'a "set')),
    "rows.csv": lambda s: text(in_rows(s), ","),
    "sets.gmx": lambda s: text(in_columns(s, "na")),
    "columns.txt": lambda s: text(in_columns(s)),
    "columns.gmt": lambda s: text(in_columns(s, "na")),
    "r.csv": lambda s: wide(s).to_csv(na_rep="NA"),
    "long.csv": lambda s: long(s).to_csv(sep=";"),
    "bare.tsv": lambda s: long(s).iloc[:, ::-1].to_csv(sep="\t", header=False, index=False),
    "joined.tsv": lambda s: text([name, ", ".join(genes)] for name, genes in s.items()),
    "plain.json": json.dumps,
    "msigdb.json": lambda s: json.dumps(
        {n: {"pmid": "1", "filteredBySimilarity": [], "geneSymbols": g} for n, g in s.items()}
    ),
    "records.json": lambda s: json.dumps([{"name": n, "genes": g} for n, g in s.items()], indent=1),
}
OBJECTS = {
    "long": lambda s: long(s, ["gs_name", "gene_symbol"]).assign(gs_cat="H", weight=0.5),
    "wide": wide,
    "by row": lambda s: pd.DataFrame.from_dict(s, orient="index"),
    "lists": pd.Series,
    "members": lambda s: pd.DataFrame({n: np.isin(GENES, g) for n, g in s.items()}, GENES),
}


@pytest.mark.parametrize("sizes", [(8, 8, 8, 8), (6, 12, 9), (12, 9, 6), (7, 20)])
def test_every_form_gives_the_same_sets(sizes, tmp_path):
    sets = make_sets(sizes)
    expected = {name: frozenset(genes) for name, genes in sets.items()}
    for name, write in FILES.items():
        (tmp_path / name).write_text(write(sets))
        assert read_gene_sets(tmp_path / name) == expected, name
    for name, make in OBJECTS.items():
        assert read_gene_sets(make(sets)) == expected, name
    wide(sets).to_excel(tmp_path / "sets.xlsx", index=False)
    assert read_gene_sets(tmp_path / "sets.xlsx") == expected


def test_a_description_that_is_a_gene_is_no_member(tmp_path):
    (tmp_path / "a.gmt").write_text("IL2_UP\tIL2\tCD4\tCD5\tCD6\nIL4_UP\tIL4\tCD7\tCD8\tCD9\n")
    assert read_gene_sets(tmp_path / "a.gmt")["IL2_UP"] == {"CD4", "CD5", "CD6"}


def test_a_table_that_could_be_either_way_round_is_refused(tmp_path):
    (tmp_path / "a.txt").write_text(text(np.reshape(GENES[:36], (6, 6))))
    with pytest.raises(bd.BlastError, match=r"rows .* or its columns .*\.gmx"):
        read_gene_sets(tmp_path / "a.txt")


def test_ignore_case_lets_mouse_genes_meet_human_sets(found):
    sets = {"first": [f"g{number}" for number in range(80)]}
    upper = {"first": [gene.upper() for gene in sets["first"]]}
    pd.testing.assert_frame_equal(bd.enrich(found, upper, ignore_case=True), bd.enrich(found, sets))


@pytest.mark.parametrize("depth", [900, 100_000])
def test_deeply_nested_json_gets_a_message(tmp_path, depth):
    (tmp_path / "sets.json").write_text('{"a":' * 2 * depth + '["x"]' + "}" * 2 * depth)
    with pytest.raises(bd.BlastError, match="sets.json"):
        read_gene_sets(tmp_path / "sets.json")
