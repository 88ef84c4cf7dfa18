import gzip

import numpy as np
import pandas as pd
import pytest
from scipy.stats import fisher_exact
from statsmodels.stats.multitest import multipletests

import blast_dask as bd


@pytest.fixture(scope="module")
def sets(subsets):
    loadings, random = subsets[1]["loadings"].to_pandas(), np.random.default_rng(0)
    planted = {f"true {k}": list(loadings[k].nlargest(30).index) for k in (0, 6, 12)}
    chance = {f"chance {k}": list(random.choice(loadings.index, 40, False)) for k in range(8)}
    return planted | chance | {"small": ["g1", "g2", "g3", "g4", "absent"]}


def test_each_row_is_fishers_test(found, sets):
    table = bd.enrich(found, sets)
    assert (
        " ".join(table.columns)
        == "program direction gene_set size overlap p_value q_value genes program_name"
    )
    assert len(table) == 14 * 2 * 11
    assert table["p_value"].is_monotonic_increasing
    np.testing.assert_allclose(
        table["q_value"], multipletests(table["p_value"], method="fdr_bh")[1]
    )
    loadings, rates = found["loadings"].to_pandas(), found["lfsr"].to_pandas()
    for row in table.iloc[::7].itertuples():
        signed = loadings[row.program][rates[row.program] < 0.05] * (-1) ** (
            row.direction == "down"
        )
        chosen = signed[signed > 0].nlargest(100).index
        inside = chosen[chosen.isin(sets[row.gene_set])]
        counts = pd.crosstab(loadings.index.isin(chosen), loadings.index.isin(sets[row.gene_set]))
        assert row.p_value == pytest.approx(fisher_exact(counts, "greater").pvalue)
        assert (row.overlap, row.genes) == (len(inside), ";".join(inside))
    assert set(table["gene_set"][table["q_value"] < 1e-6]) == {"true 0", "true 6", "true 12"}


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\t\t\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").rstrip().encode("utf-16"),
        lambda text: gzip.compress(f"# notes\n\n{text}\n".encode()),
        lambda text: text.replace("\tabout\t", "\t\t").replace("0\t", "0 \t").encode(),
    ],
)
def test_gmt_files_as_people_save_them(found, sets, saved, tmp_path):
    text = "".join("\t".join([name, "about", *genes]) + "\n" for name, genes in sets.items())
    (tmp_path / "sets.gmt").write_bytes(saved(text))
    pd.testing.assert_frame_equal(bd.enrich(found, tmp_path / "sets.gmt"), bd.enrich(found, sets))


def test_several_sources_keep_sets_of_one_name_apart(found, sets):
    table = bd.enrich(found, [sets, sets, {"true 0": sets["true 6"]}])
    assert set(table["gene_set"]) == set(sets) - {"small"} | {"true 0 (2)"}


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("G{}", "200 more differ only in case"),
        ("ENSG{:011}", "data have symbols.*sets have Ensembl ids.*gene_names"),
        ("{}", "sets have numbers"),
        ("Abc{}", "one species"),
    ],
)
def test_why_few_genes_match(found, label, message):
    foreign = {"foreign": [label.format(number) for number in range(200)]}
    with pytest.raises(bd.BlastError, match=message):
        bd.enrich(found, foreign)
    with pytest.warns(bd.BlastWarning, match=message):
        bd.enrich(found, foreign | {"few": [f"g{number}" for number in range(900, 905)]})


def test_what_is_no_gene_set(found, tmp_path):
    (tmp_path / "list.txt").write_text("g1\ng2\n")
    for given, message in [
        (tmp_path / "list.txt", "not a GMT file"),
        (tmp_path / "absent.gmt", "no file"),
        (tmp_path, "is a folder"),
        ({"set": "g1"}, "not a list of genes"),
        ([], "no gene sets"),
    ]:
        with pytest.raises(bd.BlastError, match=message):
            bd.enrich(found, given)


def test_no_programs_give_an_empty_table(subsets, sets):
    table = bd.enrich(bd.programs(subsets[0], count=0), sets)
    assert table.shape == (0, 9)


def test_sets_may_list_genes_by_their_other_name(found, sets):
    named = found.copy()
    named.coords["gene_symbol"] = "gene", [f"s_{gene}" for gene in found["gene"].to_numpy()]
    by_symbol = {name: [f"s_{gene}" for gene in genes] for name, genes in sets.items()}
    pd.testing.assert_frame_equal(bd.enrich(named, by_symbol), bd.enrich(found, sets))
