"""Reference levels, absorbed categories, and survival, against statsmodels and by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from anndata import AnnData
from support.patients import as_scores, patients
from support.sizes import set_sizes

import blast_dask as bd

SURVIVAL = ("months", "event")


def with_tissues(*by_study):
    table = patients([30] * len(by_study))
    return table.assign(tissue=np.concatenate([np.resize(own.split(), 30) for own in by_study]))


def terms_of(result):
    return result[result["program"] == 0].groupby("study")["term"].agg(list).to_dict()


def test_a_level_alone_in_its_study_does_not_hide_the_others():
    table = with_tissues("adjacent", "normal tumour", "normal tumour")
    with pytest.warns(bd.BlastWarning) as caught:
        result = bd.associate(as_scores(table), "tissue")
    level, study = (str(each.message) for each in caught)
    assert "'adjacent' of 'tissue' is not tested" in level
    assert "Study 's0' has no test" in study
    assert terms_of(result) == {name: ["tumour vs normal"] for name in ("all", "s1", "s2")}
    model = smf.ols("p0 ~ I(tissue == 'tumour') + study", table).fit()
    row = result.iloc[0]
    np.testing.assert_allclose(
        [row["effect"], row["standard_error"]], [model.params.iloc[1], model.bse.iloc[1]]
    )
    assert result["samples"][:3].tolist() == [60, 30, 30]
    assert result["informed_by"][:3].tolist() == ["s1, s2", "s1", "s2"]


def test_one_reference_serves_all_studies_and_can_be_set():
    scores = as_scores(with_tissues("adjacent normal tumour", "normal tumour"))
    default = bd.associate(scores, "tissue")
    terms = ["normal vs adjacent", "tumour vs adjacent"]
    assert terms_of(default) == {"all": terms, "s0": terms, "s1": ["tumour vs normal"]}
    chosen = bd.associate(scores, "tissue", baseline={"tissue": "normal"})
    assert terms_of(chosen)["s1"] == ["tumour vs normal"]
    normal, tumour = default["effect"][:2]
    np.testing.assert_allclose(chosen["effect"][:2], [-normal, tumour - normal])


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_the_whole_trait_has_one_test_whatever_the_reference():
    table = with_tissues("a b", "b c", "a b c d")
    first, second = (
        bd.associate(
            as_scores(table), ["tissue", "age"], adjust="grade", baseline={"tissue": level}
        )
        .groupby(["trait", "program", "study"])[["trait_p_value", "trait_q_value"]]
        .agg(["min", "max"])
        for level in "ad"
    )
    pd.testing.assert_frame_equal(first, second)
    without, full = (smf.ols(f"p0 ~ grade + study{more}", table).fit() for more in ("", "+tissue"))
    found = first.loc["tissue", 0, "all"]["trait_p_value"]
    np.testing.assert_allclose(found, full.compare_f_test(without)[1])


def test_a_row_over_all_studies_names_those_that_informed_it():
    result = bd.associate(as_scores(with_tissues("a b", "b c")), "tissue")
    rows = result[["term", "samples", "informed_by"]][:2].to_numpy().tolist()
    assert rows == [["b vs a", 30, "s0"], ["c vs a", 60, "all studies"]]


def test_levels_that_share_no_study_with_the_reference_get_their_own():
    result = bd.associate(as_scores(with_tissues("a b", "c d")), "tissue")
    assert terms_of(result) == {"all": ["b vs a", "d vs c"], "s0": ["b vs a"], "s1": ["d vs c"]}


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("nested", [True, False], ids=["nested", "crossed"])
def test_an_absorbed_category_gives_what_its_columns_give(monkeypatch, nested):
    table = patients()
    plate = pd.Series(np.random.default_rng(0).integers(12, size=len(table))).astype(str)
    table["plate"] = (table["study"] if nested else (table["study"] < "s3").astype(str)) + plate
    results = []
    for most in (100, 5):
        set_sizes(monkeypatch, most_coded_levels=most)
        results.append(bd.associate(as_scores(table), ["grade", "age"], adjust=["event", "plate"]))
    pd.testing.assert_frame_equal(*results, rtol=1e-7)
    model = smf.ols("p0 ~ grade + event + plate + study", table)
    # Plates determine studies, and statsmodels' own cut-off may take rounding for a column.
    effects = np.linalg.lstsq(model.exog, model.endog, rcond=1e-10)[0]
    expected = effects[model.exog_names.index("grade[T.II]")]
    np.testing.assert_allclose(results[1]["effect"][0], expected)


def test_thousands_of_pairs_give_the_paired_t_test():
    from scipy.stats import ttest_rel

    before, after = np.random.default_rng(0).normal(size=(2, 5000))
    table = pd.DataFrame({"p0": np.r_[before, after], "time": np.repeat(["a", "b"], 5000)})
    table["pair"] = [f"d{row % 5000}" for row in table.index]
    (p_value, _) = bd.associate(as_scores(table), "time", adjust="pair")["p_value"]
    assert p_value == pytest.approx(ttest_rel(before, after).pvalue)


def test_survival_is_coxs_model():
    table = patients()
    result = bd.associate(as_scores(table), "grade", survival=SURVIVAL, adjust="age")
    row = result.query("trait == 'months' and study == 'all'").iloc[0]
    known = table.dropna()
    options = {
        "status": known["event"].to_numpy(),
        "strata": known["study"].to_numpy(),
        "ties": "efron",
    }
    model = smf.phreg("months ~ p0 + age", known, **options).fit()
    found = row[["effect", "standard_error", "p_value", "hazard_ratio", "samples"]].to_numpy(float)
    expected = model.params[0], model.bse[0], model.pvalues[0], np.exp(model.params[0]), len(known)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert result.query("trait == 'grade'")["hazard_ratio"].isna().all()
    for labels in (["0:LIVING", "1:DECEASED"], ["Alive", "Dead"], [False, True]):
        worded = table.assign(event=np.array(labels)[table["event"].astype(int)]).query(
            "study == 's0'"
        )
        again = bd.associate(as_scores(worded), survival=SURVIVAL, adjust="age")
        np.testing.assert_allclose(
            again["effect"][::2], result.query("trait == 'months' and study == 's0'")["effect"]
        )


@pytest.mark.slow
def test_a_study_without_events_is_named_and_a_level_without_events_does_no_harm():
    table = patients()
    table.loc[(table["study"] == "s2") | (table["grade"] == "II"), "event"] = 0
    with pytest.warns(bd.BlastWarning, match="Study 's2' has no test.*have an event"):
        result = bd.associate(as_scores(table), survival=SURVIVAL, adjust="grade")
    # As that level's hazard goes to 0, its samples leave every risk set.
    without = table.query("grade != 'II' and study != 's2'")
    expected = bd.associate(as_scores(without), survival=SURVIVAL, adjust="grade")
    np.testing.assert_allclose(result["effect"], expected["effect"], atol=1e-6)


@pytest.mark.parametrize(
    "names", [("os_days", "os_event"), ("t.dmfs", "e.dmfs"), ("OS.time", "OS"), ("time", "status")]
)
def test_a_time_beside_its_event_gets_coxs_model(names):
    scores = as_scores(patients().rename(columns=dict(zip(SURVIVAL, names, strict=True))))
    result = bd.associate(scores, names[0])
    pd.testing.assert_frame_equal(result, bd.associate(scores, survival=names))
    assert f"with the event {names[1]!r}" in result.attrs["choices"][0]


def test_other_numbers_are_not_taken_for_times():
    table = patients().rename(columns={"age": "age_years", "event": "er_status"})
    assert len(bd.associate(as_scores(table), ["age_years", "months"])) == 2 * 3 * 5
    table = patients().rename(columns={"months": "pack_years", "event": "vital_status"})
    assert bd.associate(as_scores(table), "pack_years")["hazard_ratio"].isna().all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"survival": "months"}, "Name two columns"),
        ({"survival": ("event", "months")}, "must be 1 where the event"),
        ({"survival": ("grade", "event")}, "time 'grade' is text"),
        ({"survival": ("early", "event")}, "values below 0"),
        ({"survival": SURVIVAL, "unit": "grade"}, "only one survival"),
        ({"traits": "grade", "baseline": "II"}, "Map a trait to its reference"),
        ({"traits": "grade", "baseline": {"grade": "IV"}}, "no level 'IV'. Use one of 'I'"),
        ({"traits": "age", "baseline": {"age": 60}}, "which is a number"),
        ({"traits": "age", "baseline": {"grade": "I"}}, "not among the traits"),
        ({"traits": "age", "within": ["grade", "event"]}, "Name one column"),
        ({"traits": "grade", "within": "grade"}, "within any level of 'grade'"),
    ],
)
def test_bad_questions(keywords, message):
    with pytest.raises(bd.BlastError, match=message):
        bd.associate(as_scores(patients().eval("early = months - 9")), **keywords)


@pytest.mark.slow
def test_the_forest_plot_draws_the_table():
    result = bd.associate(as_scores(patients()), "grade", survival=SURVIVAL)
    ax = bd.plot.forest(result, 0, "months").axes[0]
    labels = [each.get_text().split(" (")[0] for each in ax.get_yticklabels()]
    assert labels == ["s0", "s1", "s2", "s3", "All studies", "Random effects"]
    own = result.query("program == 0 and trait == 'months' and study != 'all'")
    squares = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "s"]
    np.testing.assert_allclose(squares, own["hazard_ratio"])
    with pytest.raises(bd.BlastError, match="Use one of 'II vs I', 'III vs I', 'months'"):
        bd.plot.forest(result, 0)


def test_the_survival_curves_are_kaplan_and_meiers():
    from scipy.stats import CensoredData, ecdf

    table = patients([96]).dropna()
    curves = bd.plot.survival(as_scores(table), 0, SURVIVAL).axes[0].lines[::2]
    for curve, (_, third) in zip(
        curves, table.groupby(pd.qcut(table["p0"], 3), observed=True), strict=True
    ):
        expected = ecdf(CensoredData.right_censored(third["months"], third["event"] == 0)).sf
        times, heights = (each[1:] for each in curve.get_data())
        np.testing.assert_allclose(heights, expected.evaluate(times))


def test_numbered_groups_are_warned_of():
    table = patients().assign(cluster=lambda t: t.index % 3)
    with pytest.warns(bd.BlastWarning, match="'cluster' has only the whole values 0 to 2"):
        bd.associate(as_scores(table), "cluster")


def test_codes_for_a_missing_value_are_no_levels():
    table = patients()
    is_unknown, traits = table.index % 9 == 0, ["age", "grade"]
    coded = table.assign(
        age=table["age"].astype(str).mask(is_unknown, "[Not Available]"),
        grade=table["grade"].mask(is_unknown, "not reported"),
    )
    expected = bd.associate(as_scores(table[~is_unknown]), traits)
    pd.testing.assert_frame_equal(bd.associate(as_scores(coded), traits), expected)


@pytest.mark.parametrize("keywords", [{"traits": "age"}, {"traits": "grade", "adjust": "age"}])
def test_a_number_that_is_a_code_is_not_tested(keywords):
    table = patients().assign(age=lambda t: t["age"].mask(t.index % 40 == 0, -999))
    with pytest.raises(bd.BlastError, match=r"'age' has the value -999.*na_values=\[-999\]"):
        bd.associate(as_scores(table), **keywords)


def studies_with(*sheets):
    """Each study has one factor, which is the first column of its sheet."""
    random, genes = np.random.default_rng(0), pd.DataFrame(index=[f"g{n}" for n in range(30)])
    values = [
        np.outer(each.iloc[:, 0], np.ones(30)) + random.normal(size=(40, 30)) for each in sheets
    ]
    return bd.prepare(
        {f"s{n}": AnnData(values[n], obs, genes) for n, obs in enumerate(sheets)}, None
    )


@pytest.mark.parametrize("names", [("age>50", "age<50"), ("ER status", "ER_status")])
def test_one_name_is_never_taken_for_another(names):
    random, samples = np.random.default_rng(1), [f"x{n}" for n in range(40)]
    sheet = pd.DataFrame(random.uniform(-2, 2, (40, 2)), samples, list(names))
    studies = studies_with(sheet, sheet[[names[0]]].set_axis([f"y{n}" for n in range(40)]))
    with pytest.warns(bd.BlastWarning, match=f"'s1' has no test of its own for '{names[1]}'"):
        result = bd.associate(bd.programs(studies, count=1), list(names)).query("study == 'all'")
    assert result["samples"].tolist() == [80, 40]
    assert result["p_value"].iloc[0] < 1e-20 < 0.01 < result["p_value"].iloc[1]
    with pytest.raises(bd.BlastError, match="'s1' has no sample metadata"):
        bd.programs(studies, covariates=names[1])


def test_a_covariate_with_a_code_is_refused(subsets):
    studies = subsets[0].copy()
    studies["study_1"].coords["age"] = "obs", np.r_[-999, -999, studies["study_1/age"][2:]]
    with pytest.raises(bd.BlastError, match="'age' has the value -999"):
        bd.programs(studies, covariates="age")
