"""Programs as pictures, tables, AnnData and from the command line."""

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.gene_programs.names import program_names


def labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_export(subsets, found, tmp_path):
    alone = {path.name for path in bd.export(found, tmp_path / "alone")}
    fit = bd.fit(subsets[0], shared_rank=4, specific_ranks=3, draws=0)
    both = {path.name for path in bd.export(fit, tmp_path, programs=found)}
    assert both == alone | {path.name for path in bd.export(fit, tmp_path / "fit")}
    activity = pd.read_csv(tmp_path / "program_activity.csv", index_col=["study", "program"])
    assert activity["status"].unstack().to_numpy().tolist() == found["status"].values.tolist()
    rates = pd.read_csv(tmp_path / "program_lfsr.csv", index_col="gene")
    np.testing.assert_allclose(rates, found["lfsr"], atol=1e-12)
    scores = pd.read_csv(tmp_path / "study_3.program_scores.csv")
    np.testing.assert_allclose(scores["program_5"], found["studies/study_3/scores"][:, 5])
    assert set(scores["status"]) == {"'=odd", "ill", "well"}


def test_annotate(subsets, found):
    cells = anndata.AnnData(subsets[0]["study_2/expression"].to_pandas().iloc[::-1, :50])
    bd.annotate(cells, programs=found, study="study_2")
    np.testing.assert_array_equal(
        cells.obsm["X_blast_programs"], found["studies/study_2/scores"][::-1]
    )
    np.testing.assert_array_equal(cells.varm["blast_program_lfsr"], found["lfsr"][:50])
    with pytest.raises(bd.BlastError, match="more than one sample"):
        bd.annotate(cells, found)


def test_a_program_has_one_name_in_tables_plots_and_anndata(subsets, found, tmp_path):
    top = found["loadings"].to_pandas()[2].abs().nlargest(3).index
    bd.export(found, tmp_path)
    names = pd.read_csv(tmp_path / "program_trust.csv")["program_name"]
    assert names.is_unique
    assert set(names[2].replace("↓", "").split(", ")) == set(top)
    activity = pd.read_csv(tmp_path / "program_activity.csv")
    assert activity["program_name"].tolist() == names[activity["program"]].tolist()
    cells = anndata.AnnData(subsets[0]["study_2/expression"].to_pandas())
    bd.annotate(cells, found, study="study_2")
    cells.write_h5ad(tmp_path / "cells.h5ad")
    kept = anndata.read_h5ad(tmp_path / "cells.h5ad").uns["blast_programs"]
    assert kept["program_name"].tolist() == names.tolist()
    assert labels(bd.plot.programs(found).axes[0].xaxis)[2] == f"2: {names[2]}"
    assert names[2] in bd.plot.program_genes(found, 2).axes[0].get_title()
    assert names[2] in bd.plot.program_scores(found, 2).axes[0].get_title()


def test_programs_with_the_same_leading_genes_get_different_names():
    loadings = np.array([[9, 8, -7, 6, 0], [8, 9, -7, 0, 6], [0] * 5, [0] * 5], float).T
    by_gene = {"loadings": loadings, "lfsr": 1.0 * (loadings == 0)}
    variables = {name: (("gene", "program"), values) for name, values in by_gene.items()}
    tree = xr.DataTree(xr.Dataset(variables, {"gene": list("ABCDE"), "program": range(4)}))
    assert list(program_names(tree).values()) == [
        *("A, B, D, C↓", "B, A, E, C↓", "no sure gene (2)", "no sure gene (3)")
    ]


def test_a_missing_category_is_exported_as_na(tmp_path):
    values = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 20))).add_prefix("g")
    values = values.add_prefix("s", axis=0)
    sheet = pd.DataFrame({"id": values.index, "stage": ["early", None, "late"] * 2})
    studies = bd.prepare({"a": values}, None, samples=sheet, genes_in="columns")
    bd.export(studies, tmp_path)
    bd.export(bd.programs(studies, count=1), tmp_path)
    for name in ("a.samples.csv", "a.program_scores.csv"):
        written = pd.read_csv(tmp_path / name, keep_default_na=False)
        assert written["stage"].tolist() == ["early", "NA", "late"] * 2


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "--design", "subsets", "--genes", "1000", "-o", "studies"]) == 0
    assert main(["programs", "studies", "-o", "found", "--dry-run"]) == 0
    assert "worker memory" in capsys.readouterr().out
    assert main(["programs", "studies", "-o", "found", "--threshold", "0.1"]) == 0
    assert main(["summary", "found"]) == 0
    assert "14 programs: 4 active in all studies, 5 in some, 5 in one" in capsys.readouterr().out
    assert bd.open_programs("found").attrs["settings"]["threshold"] == 0.1
    assert main(["export", "found", "-o", "tables"]) == 0
    assert (tmp_path / "tables/program_loadings.csv").is_file()
    for name, node in bd.open_studies("studies").children.items():
        node["expression"].to_pandas().add_prefix(name, axis=0).to_csv(f"{name}.csv")
    files = ["study_1.csv", "study_2.csv", "--genes-in", "columns"]
    assert main(["programs", *files, "--count", "3", "-o", "raw.zarr"]) == 0
    assert bd.open_programs("raw.zarr")["status"].shape == (2, 3)
