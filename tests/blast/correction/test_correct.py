import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from support.gaps import RANKS, gappy_studies, use_small_slabs
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli.main import main

COMPLETE = {"absent": 0, "scattered": (0, 0, 0)}


def plain_correction(studies, gene, keep, fit=None):
    """One regression on all samples, with sum-to-zero columns for the gene's studies."""
    having = [name for name, study in studies.items() if study.sel(gene=gene).notnull().any()]
    table = pd.concat([studies[name].sel(gene=gene).to_dataframe("y") for name in having])
    origin = np.repeat(range(len(having)), [len(studies[name]) for name in having])
    removed = np.vstack([np.eye(len(having) - 1), -np.ones(len(having) - 1)])[origin]
    if fit is not None:
        own = [fit["estimates"][name]["specific_scores"] for name in having]
        removed = np.hstack([removed, scipy.linalg.block_diag(*own)])
    kept = pd.get_dummies(table[keep].assign(intercept=1.0)).to_numpy(float)
    y = table["y"].astype(float)
    seen = y.notna().to_numpy()
    slopes = np.linalg.lstsq(np.hstack([removed, kept])[seen], y[seen])[0]
    return y - removed @ slopes[: removed.shape[1]]


@pytest.mark.parametrize(
    "shape", [([40, 50, 45], 400), ([400, 300, 350], 90)], ids=["wide", "tall"]
)
@pytest.mark.parametrize(
    ("gaps", "keep", "with_fit", "stored"),
    [(COMPLETE, [], False, False), ({}, ["age", "site"], True, True), ({}, ["site"], False, False)],
)
def test_it_equals_one_plain_regression(monkeypatch, tmp_path, shape, gaps, keep, with_fit, stored):
    use_small_slabs(monkeypatch)
    studies = gappy_studies(*shape, effect=1, **gaps)
    given = (
        bd.prepare(studies, tmp_path / "in", min_studies=1, missing="keep") if stored else studies
    )
    fit = bd.fit(given, missing="keep", draws=0, **RANKS) if with_fit else None
    found = bd.correct(
        given, tmp_path / "out" if stored else None, fit=fit, keep=keep, missing="keep"
    )
    assert found.attrs["format_version"] == (1 if gaps else 2)
    assert not stored or found.attrs["gaps"] == given.attrs["gaps"]
    assert set(found["gene"].values) == set(studies["a"]["gene"].values)
    np.testing.assert_array_equal(found["b/age"], studies["b"]["age"])
    values = pd.concat([found[name]["expression"].to_pandas() for name in "abc"])
    for gene in values.columns[:: shape[1] // 12]:
        expected = plain_correction(studies, gene, keep, fit).reindex(values.index)
        np.testing.assert_allclose(values[gene], expected, atol=2e-5)


def test_the_bladder_data_equal_limma(shared, tmp_path):
    folder = shared / "data/bladder"
    sheet = pd.read_csv(folder / "samples.csv", index_col=0)
    studies = bd.prepare(
        folder / "expression.csv.gz", tmp_path / "in", samples=sheet, group_by="batch"
    )
    with pytest.warns(bd.BlastWarning, match="'outcome'") as caught:
        found = bd.correct(studies, tmp_path / "out", keep="cancer")
    assert "'cancer'" not in str(caught[0].message)
    assert "'batch'" not in str(caught[0].message)
    expected = pd.read_csv(folder / "limma_corrected_first_200.csv.gz", index_col=0)
    values = pd.concat([node["expression"].to_pandas() for node in found.children.values()]).T
    assert np.abs(values.loc[expected.index, expected.columns] - expected).max(axis=None) < 1e-4


def with_trait(studies, **by_study):
    return {
        name: study.assign_coords(trait=("obs", np.resize(by_study[name], len(study))))
        for name, study in studies.items()
    }


@pytest.mark.parametrize(
    "trait",
    [
        {"a": ["ill"], "b": ["well"], "c": ["well"]},
        {"a": ["ill", "well"], "b": ["well", "ill"], "c": ["cured"]},
        {"a": [0.1], "b": [0.2], "c": [0.7]},
    ],
)
def test_a_trait_that_cannot_be_told_from_the_studies_is_refused(tmp_path, trait):
    studies = with_trait(gappy_studies([20, 20, 20], 30, **COMPLETE), **trait)
    with pytest.raises(bd.BlastError, match="'trait' cannot be told from the studies:"):
        bd.correct(studies, tmp_path / "out", keep=["age", "trait"])
    assert not (tmp_path / "out").exists()
    with pytest.warns(bd.BlastWarning, match=r"not kept.*: 'trait' \(\d+%\)\. "):
        assert "'trait'" in bd.correct(studies, keep="age").attrs["warnings"][0]


def test_metadata_that_follow_from_a_kept_trait_or_name_the_study_draw_no_warning():
    trait = {"a": ["x", "x", "x", "y"], "b": ["z", "z", "z", "y"], "c": ["y", "z"]}
    studies = with_trait(gappy_studies([40, 40, 40], 30, **COMPLETE), **trait)
    studies = {
        name: s.assign_coords(is_x=s["trait"] == "x", lab=("obs", [name] * 40), id=s["obs"] + "!")
        for name, s in studies.items()
    }
    assert bd.correct(studies, keep="trait").attrs["warnings"] == []


def test_a_gene_whose_gaps_confound_the_trait_is_left_out():
    studies = gappy_studies([20, 20, 20], 30, **COMPLETE)
    studies = with_trait(studies, a=["ill"], b=["well"], c=["ill", "well"])
    studies["c"][:, :2] = np.nan
    studies["b"][:, 1] = np.nan
    with pytest.warns(bd.BlastWarning, match=r"1 gene\(s\) are left out \('g0'\)"):
        found = bd.correct(studies, keep="trait", missing="keep")
    assert found["gene"].values.tolist() == [*(f"g{j}" for j in range(2, 30)), "g1"]
    np.testing.assert_allclose(found["a/expression"].sel(gene="g1"), studies["a"][:, 1])


def test_bad_values_and_a_fit_of_other_samples_are_refused():
    studies = gappy_studies([20, 20, 20], 30, **COMPLETE)
    fit = bd.fit({name: study[1:] for name, study in studies.items()}, draws=0, **RANKS)
    with pytest.raises(bd.BlastError, match="no scores for sample 'a0' of study 'a'"):
        bd.correct(studies, fit=fit)
    studies["b"][3, 7] = np.nan
    with pytest.raises(bd.BlastError, match="'b' has the value nan at sample 'b3', gene 'g7'"):
        bd.correct(studies)


@pytest.mark.parametrize(
    ("shape", "rows"), [(([9, 8, 7], 60), "gene"), (([90, 80, 70], 40), "sample")]
)
@pytest.mark.slow
def test_the_commands_write_a_table_for_each_study(tmp_path, monkeypatch, shape, rows):
    set_sizes(monkeypatch, export_band_values=20, export_text_values=100)
    monkeypatch.chdir(tmp_path)
    studies = gappy_studies(*shape, scattered=(0.05, 0, 0), absent=0.05)
    bd.prepare(studies, "in.zarr", min_studies=1, missing="keep")
    assert main(["correct", "in.zarr", "-o", "out.zarr", "--keep", "age"]) == 0
    assert main(["export", "out.zarr", "-o", "tables"]) == 0
    corrected = bd.open_studies("out.zarr")
    assert corrected.attrs["correction"] == {"keep": ["age"], "specific_factors": False}
    for name, study in studies.items():
        table = pd.read_csv(f"tables/{name}.expression.csv", index_col=0)
        expected = corrected[name]["expression"].to_pandas().dropna(axis=1, how="all")
        assert table.index.name == rows
        found = (table.T if rows == "gene" else table).astype("f4")
        pd.testing.assert_frame_equal(
            found,
            expected,
            check_names=False,
            check_index_type=False,
            check_column_type=False,
            check_exact=True,
        )
        assert pd.read_csv(f"tables/{name}.samples.csv")["site"].tolist() == list(
            study["site"].values
        )
    with pytest.raises(bd.BlastError, match="exists"):
        bd.export("out.zarr", "tables")
