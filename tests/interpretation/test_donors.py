"""Traits of whole donors, against t tests of the donors' means."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy.stats import ttest_ind, ttest_rel
from support.patients import as_scores, donors_cells, patients

import blast_dask as bd
from blast_dask.interpretation.questions import TraitQuestions


def of_cells(table, counts=1.0):
    scores = as_scores(table, usages=True)
    return scores.assign(amounts=scores["scores"] * np.reshape(counts, (-1, 1)))


def unit_means(table, *by):
    return table.groupby(list(by))[["p0", "p1", "p2"]].mean()


def by_t_test(table):
    means = unit_means(table, "state", "donor")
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


@pytest.mark.parametrize("name", ["donor", "PatientID", "orig.ident", "sample_id"])
def test_the_unit_of_cells_is_found(name):
    table = donors_cells().assign(study="atlas", donor_sex="f")
    result = bd.associate(of_cells(table.rename(columns={"donor": name})), "state")
    np.testing.assert_allclose(result["p_value"][::2], by_t_test(table))
    assert f"The cells of each {name!r} count once" in result.attrs["choices"][0]


def test_cells_of_unknown_donors_are_refused():
    table = donors_cells().assign(study="atlas")
    cells = of_cells(table.rename(columns={"donor": "who"}).assign(sample=table.index))
    with pytest.raises(bd.BlastError, match="there is 'who'.*Name that column as unit"):
        bd.associate(cells, "state")
    np.testing.assert_allclose(
        bd.associate(cells, "state", unit="who").p_value[::2], by_t_test(table)
    )
    assert set(bd.associate(cells, "state", unit="cell")["samples"]) == {len(table)}


def test_a_number_of_each_cell_is_tested_between_donors():
    table, random = donors_cells(), np.random.default_rng(0)
    table["pseudotime"] = table["p0"] + random.normal(0, 0.1, len(table))
    row = bd.associate(of_cells(table.assign(study="atlas")), "pseudotime").iloc[0]
    slope = smf.ols("p0 ~ pseudotime + donor", table).fit().params["pseudotime"]
    assert row["samples"] == 16
    assert row["lower"] < slope < row["upper"] < 2 * row["lower"]


def test_shares_of_summed_amounts_are_tested_and_given_by_unit():
    table = donors_cells().assign(study="atlas", noise=lambda t: t.index)
    counts = np.random.default_rng(0).integers(100, 5000, len(table))
    sums = table.filter(regex=r"p\d").mul(counts, axis=0).groupby([table.donor, table.kind]).sum()
    units = bd.by_unit(cells := of_cells(table, counts), within="kind")
    assert list(units)[:5] == ["study", "donor", "kind", "state", "cells"]
    np.testing.assert_allclose(units.filter(like="program"), sums.div(sums.sum(axis=1), axis=0))
    assert units["cells"].tolist() == table.groupby(["donor", "kind"]).size().tolist()
    row = bd.associate(cells, "state", within="kind").query("within == 'T'").iloc[0]
    healthy, ill = (own for _, own in units.query("kind == 'T'").groupby("state")["program_0"])
    assert row["p_value"] == pytest.approx(ttest_ind(ill, healthy).pvalue)
    assert row["fold_change"] == pytest.approx(ill.mean() / healthy.mean())


def test_usages_without_amounts_are_warned_of():
    with pytest.warns(bd.BlastWarning, match="depth can pass for"):
        bd.associate(as_scores(donors_cells(), usages=True), "state")


def with_four_types(leak, rise):
    """In the ill, free RNA of the type 0 is `leak` of all counts, and program 1 rises in type 2."""
    random = np.random.default_rng(0)
    donor, kind = np.divmod(np.arange(48), 4)
    shares = np.eye(4)[kind] + random.normal(0, 0.005, (48, 4))
    shares[:, 1] += rise * (donor % 2) * (kind == 2)
    free = (0.02 + leak * (donor % 2))[:, None]
    table = pd.DataFrame((1 - free) * shares + free * np.eye(4)[0]).add_prefix("p")
    return of_cells(table.assign(study=donor, kind=kind, state=np.where(donor % 2, "ill", "fit")))


@pytest.mark.parametrize("rise", [0, 0.4])
def test_what_ambient_rna_would_explain_is_no_finding(rise):
    with pytest.warns(bd.BlastWarning, match="Ambient RNA would explain"):
        result = bd.associate(with_four_types(0.13, rise), "state", within="kind")
    strong = result.query("p_value < 1e-6").set_index(["program", "within"])
    real = [(1, "2"), (2, "2")] if rise else []
    assert len(strong) >= 6
    assert strong.index[strong["caution"] == ""].tolist() == real
    assert strong.dropna(subset=["q_value", "trait_q_value"], how="all").index.tolist() == real


def test_more_of_a_mixture_of_all_types_is_ambient_too():
    random, (donor, kind) = np.random.default_rng(0), np.divmod(np.arange(48), 4)
    profiles = random.dirichlet(np.full(3, 4.0), 4)
    free = (0.02 + 0.25 * (donor % 2))[:, None]
    shares = (1 - free) * profiles[kind] + free * profiles.mean(axis=0)
    table = pd.DataFrame(shares + random.normal(0, 0.002, shares.shape)).add_prefix("p")
    cells = of_cells(table.assign(study=donor, kind=kind, ill=donor % 2 == 1))
    with pytest.warns(bd.BlastWarning, match="Ambient RNA would explain"):
        strong = bd.associate(cells, "ill", within="kind").query("p_value < 1e-4")
    assert len(strong) > 6
    assert set(strong["caution"]) == {"ambient"}


def test_a_rise_in_one_foreign_type_is_not_ambient():
    result = bd.associate(with_four_types(0, 0.1), "state", within="kind")
    assert set(result["caution"]) == {""}
    assert result.query("program == 1 and within == '2'")["q_value"].item() < 1e-6


def test_whole_studies_are_compared_within_a_platform():
    table = donors_cells().assign(assay=lambda t: np.where(t["donor"] < "d3", "v2", "v3"))
    found, expected = (bd.associate(of_cells(table), "state", adjust=a) for a in (None, "assay"))
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(bd.BlastError, match="cannot be told from 'assay'"):
        bd.associate(of_cells(table.assign(assay=table["state"])), "state")


@pytest.mark.parametrize(
    ("study", "keywords"),
    [
        *((study, {}) for study in ("sample", "donor", "atlas")),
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
    means = unit_means(table, "kind", "donor")
    expected = ttest_rel(means.loc["B"], means.loc["T"]).pvalue
    np.testing.assert_allclose(result.query("study == 'all'")["p_value"], expected)


def test_two_samples_of_a_donor_count_once():
    table = donors_cells().assign(study=lambda t: t["donor"] + t["kind"])
    result = bd.associate(of_cells(table), "state", unit="donor")
    means = unit_means(table, "state", "donor", "kind").groupby(["state", "donor"]).mean()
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
    share = 0.2 + 0.4 * is_t + random.normal(0, 0.02, len(table))
    table = table.assign(kind=np.where(is_t, "T", "B"), p0=share, p1=1 - share, p2=0)
    plain, held = (bd.associate(of_cells(table), "state", adjust=a).iloc[0] for a in (None, "kind"))
    assert plain["effect"] > 0.2
    assert abs(held["effect"]) < 0.005


def test_the_survival_of_donors_is_that_of_their_means():
    means = patients([40]).dropna().assign(p0=lambda t: 0.5 + t["p0"] / 8).drop(columns="p2")
    cells = pd.concat([means.assign(p0=means.p0 + step, study=means.index) for step in (-0.1, 0.1)])
    cells["p1"] = 1 - cells["p0"]
    found, expected = (
        bd.associate(each, survival=("months", "event"))
        for each in (of_cells(cells), as_scores(means))
    )
    assert found["p_value"][0] == pytest.approx(expected["p_value"][0])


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
    studies["d1"] += random.normal(0, 3, 120)
    with pytest.raises(bd.BlastError, match="study 'd1' than in the rest, as between platforms"):
        bd.associate(getattr(bd, method)(studies, **ranks), "ill")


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
    table["p2"] = 1 - table["p0"] - table["p1"]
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
    units = bd.by_unit(programs, within="cell_type").query("cell_type == 'CD14 Mono'")
    means = units.set_index("condition").filter(like="program_")
    np.testing.assert_allclose(
        result["p_value"], ttest_ind(means.loc["stim"], means.loc["ctrl"]).pvalue, rtol=1e-3
    )
    interferon = programs["loadings"].to_pandas().loc["ISG15"].idxmax()
    row = result.set_index("program").loc[interferon]
    assert row["effect"] > 0
    assert row["q_value"] < 0.05
    assert "ISG15" in programs["loadings"].to_pandas()[interferon].nlargest(30).index


@pytest.mark.parametrize("unit", [None, "donor"])
def test_the_picture_joins_each_donors_points(unit):
    table = donors_cells()
    (ax,) = bd.plot.units(of_cells(table), 0, "kind", unit=unit).axes
    means = unit_means(table, "donor", "kind")["p0"].unstack()
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], means)
    panels = bd.plot.units(of_cells(table), 0, "state", unit=unit, within="kind").axes
    assert [(ax.get_title(), len(ax.lines)) for ax in panels] == [("B", 0), ("T", 0)]
    np.testing.assert_allclose(panels[1].collections[0].get_offsets()[:, 1], means["T"])


def test_pseudobulk_is_paired_by_donor_and_its_rows_stay_apart():
    table = donors_cells().assign(visit=lambda t: np.where(t.index % 2, "first", "second"))
    table = unit_means(table, "kind", "donor", "visit").reset_index()
    table = table.assign(study=table["kind"], unit=table["donor"] + table["visit"])
    bulk = as_scores(table, studies_settings={"pseudobulk": {}})
    means = unit_means(table, "visit", "donor")
    expected = ttest_rel(means.loc["first"], means.loc["second"]).pvalue
    np.testing.assert_allclose(
        bd.associate(bulk, "visit").query("study == 'all'").p_value, expected
    )
    units = bd.by_unit(bulk)
    assert units["obs"].tolist() == bulk["obs"].to_numpy().tolist()
    np.testing.assert_allclose(units["program_0"], table["p0"])


def test_cells_are_summed_whatever_else_is_known_of_each():
    table = donors_cells().assign(pct_counts_in_top_50_genes=lambda t: t.index)
    summed = TraitQuestions.of("state", within="kind").table(of_cells(table))
    assert len(summed.sizes) == 16
    assert summed.sizes.sum() == len(table)
