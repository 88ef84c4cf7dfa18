"""`score` against least squares, one sample at a time, and on the breast cohorts."""

import anndata
import numpy as np
import pandas as pd
import pytest
from support.mixtures import mixed_cells, prepared, usages
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli import main


@pytest.fixture(scope="module")
def new(subsets):
    return subsets[0]["study_2/expression"].to_pandas()


def dense_scores(found, table, center, scale):
    root = np.sqrt(found["noise_variance"].to_pandas())
    loadings = found["loadings"].to_pandas().div(root, axis=0)
    rows = (((row - center) / scale / root).dropna() for _, row in table.iterrows())
    solved = np.array([np.linalg.lstsq(loadings.loc[row.index], row)[0] for row in rows])
    return solved / found["score_gain"].to_numpy()


@pytest.mark.parametrize("reference", [None, "study_3", "own"])
def test_scores_are_least_squares_on_each_samples_genes(found, new, reference, monkeypatch):
    set_sizes(monkeypatch, slab_budgets=[100_000] * 8)
    gaps = np.random.default_rng(0).random((len(new), 800)) < 0.02
    table = new.iloc[:, :-801:-1].mask(gaps & (np.arange(len(new)) % 2 == 0)[:, None])
    nodes = [node for name, node in found["studies"].children.items() if reference in (None, name)]
    if nodes:
        center = sum(node["center"] for node in nodes).to_pandas() / len(nodes)
        scale = (sum(node["scale"] ** 2 for node in nodes).to_pandas() / len(nodes)) ** 0.5
    else:
        center, scale = table.mean(), table.std()
    scored = bd.score(found, table.assign(foreign=1.5), reference=reference)
    np.testing.assert_allclose(
        scored["scores"], dense_scores(found, table, center, scale), atol=1e-4
    )
    assert list(scored["obs"].values) == list(new.index)


def test_one_sample_scores_as_it_does_among_others_and_in_training(found, new, tmp_path):
    together = bd.score(found, new, reference="study_2")["scores"].to_numpy()
    new.iloc[[7]].T.to_csv(tmp_path / "patient.tsv", sep="\t")
    for alone in (new.iloc[7], tmp_path / "patient.tsv"):
        scored = bd.score(found, alone, reference="study_2")["scores"]
        np.testing.assert_allclose(scored, together[[7]], atol=1e-5)
    trained = found["studies/study_2/scores"].to_numpy()
    assert np.corrcoef(trained.ravel(), together.ravel())[0, 1] > 0.98
    assert together.std() == pytest.approx(trained.std(), rel=0.02)


def test_raw_counts_are_prepared_as_the_training_data_were():
    random = np.random.default_rng(0)
    loadings = random.normal(0, 0.6, (2, 200)) * (random.random((2, 200)) < 0.3)
    tables = {
        name: pd.DataFrame(
            random.poisson(np.exp(3 + random.normal(size=(60, 2)) @ loadings))
        ).add_prefix("g")
        for name in "ab"
    }
    studies = bd.prepare(tables, None, counts=True, top_genes=150)
    found = bd.programs(studies, count=2)
    expected = bd.score(found, studies)
    assert list(expected["study"].values) == ["a"] * 60 + ["b"] * 60
    np.testing.assert_allclose(
        bd.score(found, tables["b"][:3])["scores"], expected["scores"][60:63], atol=1e-5
    )


def test_scores_go_into_associate_with_their_metadata(subsets, found):
    scored = bd.score(found, subsets[0])
    expected, table = (
        bd.associate(each, "age").query("study == 'all'") for each in (found, scored)
    )
    assert table["p_value"].idxmin() == expected["p_value"].idxmin()


def test_warnings_and_errors(found, new):
    strongest = np.abs(found["loadings"].to_pandas()[0]).nlargest(150).index
    with pytest.warns(bd.BlastWarning, match="lacks most of the genes of program 0"):
        bd.score(found, new.drop(columns=strongest))
    with pytest.warns(bd.BlastWarning, match="far from the training data"):
        bd.score(found, new + 6, reference="study_2")
    for data, keywords, message in [
        (new, {"reference": "nki"}, "no study of these programs"),
        (new[:3], {"reference": "own"}, "needs 10 samples"),
        (new[:3] + 6, {}, "fits no training study.*Score 10 samples"),
        (new, {"batch": "a"}, "applies to programs of single cells"),
    ]:
        with pytest.raises(bd.BlastError, match=message):
            bd.score(found, data, **keywords)


def test_the_reference_that_fits_is_chosen(subsets, new):
    shifts = np.random.default_rng(0).normal(0, 5, (2, 1000))
    tables = {name: node["expression"].to_pandas() for name, node in subsets[0].children.items()}
    found = bd.programs({"a": tables["study_1"], "b": new[:70] + shifts[0]}, recurrence=False)
    for data, reference, message in [
        (new[70:] + shifts[0], "b", "reference='b'"),
        (new[70:71] + shifts[0], "b", "reference='b'"),
        (new[70:] + shifts[1], "own", "centred and scaled on itself"),
        (new[70:] * 0.2, "own", "centred and scaled on itself"),
    ]:
        with pytest.warns(bd.BlastWarning, match=message):
            scored = bd.score(found, data)
        assert scored.attrs["references"] == [reference]
        expected = bd.score(found, data, reference=reference)
        np.testing.assert_allclose(scored["scores"], expected["scores"])


@pytest.fixture(scope="module")
def breast(shared):
    folder = shared / "data/breast"
    return bd.prepare(sorted(folder.glob("*.tsv.gz")), None, samples=folder / "samples.csv")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_proliferation_of_two_cohorts_predicts_metastasis_in_the_third(breast):
    found = bd.programs(breast.drop_nodes("NKI"))
    program = found["loadings"].to_pandas().loc[["NEK2", "DTL"]].sum().idxmax()
    scored = bd.score(found, breast["NKI"])
    assert np.abs(scored["scores"].mean("obs")).max() < 0.1
    table = bd.associate(scored, survival=("t.dmfs", "e.dmfs"))
    row = table.query(f"program == {program} and study == 'all'").iloc[0]
    assert row["hazard_ratio"] > 1
    assert row["q_value"] < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_er_negative_tumours_keep_their_level_one_at_a_time(breast):
    table, is_negative = breast["NKI/expression"].to_pandas(), breast["NKI/er"].to_numpy() == 0
    chosen = table[is_negative][:10]
    tables = {name: node["expression"].to_pandas() for name, node in breast.children.items()}
    with_them = bd.programs(breast)["studies/NKI/scores"].to_pandas()
    level = with_them[with_them[is_negative].mean().abs().idxmax()][chosen.index].mean()
    found = bd.programs(tables | {"NKI": table.drop(chosen.index)}, missing="keep")
    others = found["studies/NKI/scores"].to_pandas().reindex(table.index[is_negative])
    program = others.mean().abs().idxmax()
    alone = [
        bd.score(found, row, reference="NKI")["scores"][0, program] for _, row in chosen.iterrows()
    ]
    assert abs(level) > 0.8
    # In standard deviations of the scores. Centred on themselves, the ten would have 0.
    assert np.mean(alone) == pytest.approx(level, abs=0.2)


@pytest.fixture(scope="module")
def of_cells():
    data = mixed_cells()
    return data, bd.programs(prepared(data))


def test_cells_get_their_usages_alone_or_together(of_cells):
    data, found = of_cells
    expected = usages(found, data)
    for rows in (slice(0, None), slice(5, 6)):
        scored = bd.score(found, data[rows].copy())
        np.testing.assert_allclose(scored["scores"], expected[rows], atol=1e-4)
    assert scored["donor"].item() == data.obs["donor"].iloc[5]
    with pytest.raises(bd.BlastError, match="Leave reference out"):
        bd.score(found, data, reference="own")
    with pytest.raises(bd.BlastError, match="must be such counts too"):
        bd.score(found, bd.prepare(data, None, log=True))


@pytest.mark.parametrize("function", [bd.score, bd.replicate])
def test_results_go_into_tables_anndata_and_plots(subsets, found, function, tmp_path):
    result = function(found, subsets[0]["study_2"])
    written = {path.name: pd.read_csv(path) for path in bd.export(result, tmp_path)}
    assert ("replication.csv" in written) == (function is bd.replicate)
    np.testing.assert_allclose(written["scores.csv"].filter(like="program_"), result["scores"])
    np.testing.assert_allclose(written["scores.csv"]["age"], subsets[0]["study_2/age"])
    cells = anndata.AnnData(subsets[0]["study_2/expression"].to_pandas()[::-1])
    bd.annotate(cells, result)
    np.testing.assert_allclose(cells.obsm["X_blast_programs"], result["scores"][::-1])
    points = bd.plot.program_scores(result, 1, by="age").axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(points[:, 1]), np.sort(result["scores"][:, 1]))
    if function is bd.replicate:
        assert bd.plot.programs(result).axes[0].get_yticklabels()[0].get_text() == "study_2"
    else:
        with pytest.raises(bd.BlastError, match="no status"):
            bd.plot.programs(result)


def test_the_commands(subsets, new, tmp_path, capsys):
    found = bd.programs(subsets[0], tmp_path / "found", count=3)
    new.to_csv(tmp_path / "new.csv")
    words = [str(tmp_path / "found"), str(tmp_path / "new.csv"), "-o"]
    assert main(["score", *words, str(tmp_path / "a"), "--reference", "study_2"]) == 0
    table = pd.read_csv(tmp_path / "a/scores.csv").filter(like="program_")
    np.testing.assert_allclose(
        table, bd.score(found, new, reference="study_2")["scores"], atol=1e-4
    )
    assert main(["replicate", *words, str(tmp_path / "b")]) == 0
    status = pd.read_csv(tmp_path / "b/replication.csv")["status"]
    assert list(status) == list(bd.replicate(found, new)["status"].values)
    assert "Active: 0" in capsys.readouterr().out
