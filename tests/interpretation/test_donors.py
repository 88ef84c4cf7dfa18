"""Traits of whole donors, against t tests of the donors' means."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy.stats import ttest_ind, ttest_rel
from support.patients import as_scores, as_table, donors_cells, patients

import blast_dask as bd


def of_cells(table):
    return as_scores(table, usages=True)


def steadied_means(table, *by):
    return np.arcsin(np.sqrt(table.groupby(list(by))[["p0", "p1", "p2"]].mean()))


def by_t_test(table):
    means = steadied_means(table, "state", "donor")
    return ttest_ind(means.loc["ill"], means.loc["healthy"]).pvalue


def test_studies_are_the_units_of_their_own_traits():
    table = donors_cells()
    result = bd.associate(of_cells(table), "state")
    assert result[["study", "samples"]].drop_duplicates().to_numpy().tolist() == [["all", 8]]
    np.testing.assert_allclose(result["p_value"], by_t_test(table))


def test_within_repeats_the_test_in_each_cell_type():
    table = donors_cells()
    table.loc[0, "kind"] = "rare"
    with pytest.warns(bd.BlastWarning, match="where 'kind' is 'rare'"):
        result = bd.associate(of_cells(table), "state", within="kind")
    for kind in "BT":
        own = result[result["within"] == kind]
        np.testing.assert_allclose(own["p_value"], by_t_test(table[table["kind"] == kind]))
    assert set(result.query("q_value < 0.01")["within"]) == {"T"}
    assert (
        "ill vs healthy in T"
        in bd.plot.associations(result).axes[0].get_yticklabels()[0].get_text()
    )
    assert len(bd.plot.forest(result, 0).axes[0].get_yticklabels()) == 2


def test_cells_are_tested_as_independent_only_with_a_warning():
    table = donors_cells().assign(study="atlas")
    with pytest.warns(bd.BlastWarning, match="cell by cell"):
        assert set(bd.associate(of_cells(table), "state")["samples"]) == {len(table)}
    result = bd.associate(of_cells(table), "state", unit="donor")
    np.testing.assert_allclose(result["p_value"][::2], by_t_test(table))


@pytest.mark.parametrize(
    ("study", "keywords"),
    [
        ("sample", {"adjust": "donor"}),
        ("sample", {"adjust": "donor", "unit": "donor"}),
        ("donor", {"unit": "sample"}),
        ("donor", {"adjust": "donor", "unit": "donor"}),
        ("atlas", {"adjust": "donor", "unit": "sample"}),
        ("atlas", {"adjust": "donor", "unit": "donor"}),
    ],
)
def test_every_layout_of_a_paired_design_gives_the_paired_t_test(study, keywords):
    table = donors_cells().assign(sample=lambda t: t["donor"] + t["kind"], atlas="atlas")
    result = bd.associate(of_cells(table.assign(study=table[study])), "kind", **keywords)
    means = steadied_means(table, "kind", "donor")
    expected = ttest_rel(means.loc["B"], means.loc["T"]).pvalue
    np.testing.assert_allclose(result.query("study == 'all'")["p_value"], expected)


def test_two_samples_of_a_donor_count_once():
    table = donors_cells().assign(study=lambda t: t["donor"] + t["kind"])
    result = bd.associate(of_cells(table), "state", unit="donor")
    means = steadied_means(table, "state", "donor", "kind").groupby(["state", "donor"]).mean()
    np.testing.assert_allclose(
        result["p_value"], ttest_ind(means.loc["ill"], means.loc["healthy"]).pvalue
    )


def test_a_donor_in_several_studies_counts_once():
    table = donors_cells(12).groupby(["donor", "kind", "state"], as_index=False)[["p0"]].mean()
    table = table.assign(study=table["kind"], p0=table["p0"] + 5 * (table["kind"] == "T"))[3:]
    result = bd.associate(as_scores(table), "state", unit="donor")
    slope = smf.ols("p0 ~ donor + kind", table).fit().params["kind[T.T]"]
    means = (
        (table["p0"] - slope * (table["kind"] == "T"))
        .groupby([table["state"], table["donor"]])
        .mean()
    )
    pooled = result.iloc[0]
    assert pooled["p_value"] == pytest.approx(ttest_ind(means["ill"], means["healthy"]).pvalue)
    assert pooled["samples"] == 11
    assert pooled[["random_p_value", "heterogeneity_p_value"]].isna().all()


def test_adjusting_for_the_cell_type_removes_a_mere_change_of_proportions():
    table, random = donors_cells(20), np.random.default_rng(0)
    is_t = random.random(len(table)) < np.where(table["state"] == "ill", 0.8, 0.2)
    table = table.assign(
        kind=np.where(is_t, "T", "B"), p0=0.2 + 0.4 * is_t + random.normal(0, 0.02, len(table))
    )
    plain, held = (bd.associate(of_cells(table), "state", adjust=a).iloc[0] for a in (None, "kind"))
    assert plain["effect"] > 0.2
    assert abs(held["effect"]) < 0.005


def test_the_survival_of_donors_is_that_of_their_means():
    table = (
        patients([40]).dropna().assign(p0=lambda t: 0.5 + t["p0"] / 8).drop(columns=["p1", "p2"])
    )
    cells = pd.concat(
        [table.assign(p0=table["p0"] + step, study=table.index) for step in (-0.1, 0.1)]
    )
    means = table.assign(p0=np.arcsin(np.sqrt(table["p0"])))
    found, expected = (
        bd.associate(each, survival=("months", "event"))
        for each in (of_cells(cells), as_scores(means))
    )
    assert found["p_value"].item() == pytest.approx(expected["p_value"][0])


@pytest.mark.parametrize("method", ["programs", "fit"])
def test_centred_scores_compare_studies_by_their_centres(method):
    random, studies = np.random.default_rng(0), {}
    loadings = np.kron(np.eye(2), np.ones(25)) * [[1.5], [1]]
    for donor in range(8):
        scores = random.normal(size=(60, 2))
        scores += [2.0 * (donor % 2), 0] - scores.mean(axis=0)
        values = np.pad(scores @ loadings, [(0, 0), (0, 70)]) + random.normal(5, 1, (60, 120))
        studies[f"d{donor}"] = xr.DataArray(
            values, {"ill": ("obs", [donor % 2] * 60)}, ("obs", "gene")
        )
    ranks = (
        {"count": 2}
        if method == "programs"
        else {"shared_rank": 2, "specific_ranks": 0, "draws": 0}
    )
    with pytest.warns(bd.BlastWarning, match="one platform"):
        result = bd.associate(getattr(bd, method)(studies, **ranks), "ill")
    np.testing.assert_allclose(result["effect"].abs(), [2, 0], atol=0.25)


def test_studies_that_were_each_centred_cannot_be_compared():
    table = donors_cells()
    table[["p0", "p1", "p2"]] -= table.groupby("study")[["p0", "p1", "p2"]].transform("mean")
    with pytest.raises(bd.BlastError, match="centred on itself"):
        bd.associate(as_scores(table), "state")


def test_the_result_of_replicate_is_tested(subsets, found):
    study = subsets[0]["study_2"]
    again = bd.associate(bd.replicate(found, study), "age").query("study == 'all'")
    first = bd.associate(found, "age").query("study == 'study_2'")
    np.testing.assert_allclose(again["effect"], first["effect"], atol=0.01)
    with pytest.raises(bd.BlastError, match="only part of a result"):
        bd.associate(found.to_dataset(), "age")


def test_a_usage_in_one_donor_alone_is_no_certainty():
    table = donors_cells().assign(state=lambda t: np.where(t["donor"] == "d0", "ill", "healthy"))
    table["p0"] = 0.1 * (table["donor"] == "d0")
    assert bd.associate(of_cells(table), "state")["p_value"].isna().tolist() == [True, False, False]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_stimulated_donors_have_the_interferon_program(shared):
    import anndata

    data = anndata.read_h5ad(shared / "data/kang/stimulated_and_control.h5ad")
    is_chosen = data.obs["donor"].isin(sorted(set(data.obs["donor"]))[:4])
    kept = data[is_chosen == (data.obs["condition"] == "stim")].copy()
    programs = bd.programs(bd.prepare(kept, None, cells=True, group_by="donor"))
    result = bd.associate(programs, "condition", within="cell_type").query("within == 'CD14 Mono'")
    table = as_table(programs).query("cell_type == 'CD14 Mono'")
    means = np.arcsin(
        np.sqrt(table.groupby(["condition", "donor"])[[f"p{k}" for k in result["program"]]].mean())
    )
    np.testing.assert_allclose(
        result["p_value"], ttest_ind(means.loc["stim"], means.loc["ctrl"]).pvalue, rtol=1e-3
    )
    interferon = programs["loadings"].to_pandas().loc["ISG15"].idxmax()
    row = result.set_index("program").loc[interferon]
    assert row["effect"] > 0
    assert row["q_value"] < 0.05
    assert "ISG15" in programs["loadings"].to_pandas()[interferon].nlargest(30).index
