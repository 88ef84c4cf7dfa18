"""`associate` against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import multipletests

import blast_dask as bd

pytestmark = pytest.mark.filterwarnings("ignore:Study .* has no test of its own")


@pytest.fixture(scope="module")
def described(subsets):
    """Programs whose metadata have gaps, and the same samples as one table."""
    found, random, tables = bd.programs(subsets[0], count=3), np.random.default_rng(1), []
    for name, node in found["studies"].children.items():
        donor = np.arange(100) // 4
        table = pd.DataFrame(
            {
                "age": np.where(random.random(100) < 0.1, np.nan, node["age"]),
                "grade": random.choice(["I", "II", "III", ""][name == "study_1" :], 100),
                "sex": random.choice(["f", "m"], 25)[donor],
                "dose": random.normal(size=25)[donor] + 1e6,
                "donor": [f"d{number}" for number in donor],
                "site": name[-1] + "x",
            }
        )
        table = table.drop(columns="grade") if name == "study_2" else table
        table["sex"] = "f" if name == "study_3" else table["sex"]
        for column in table:
            node.coords[column] = "obs", table[column].to_numpy()
        tables.append(table.assign(score=node["scores"][:, 1].to_numpy(), study=name))
    return found, pd.concat(tables, ignore_index=True).replace("", np.nan)


def assert_as_statsmodels(result, table, trait, adjust=()):
    table = table.dropna(subset=[trait, *adjust]).assign(dose=lambda t: t["dose"] - 1e6)
    expected = []
    for study, part in [("all", table), *table.groupby("study")]:
        if part[trait].nunique() < 2:
            continue
        others = [name for name in [*adjust, "study"] if part[name].nunique() > 1]
        formula = " + ".join([f"score ~ {trait}", *others])
        model, differ = smf.ols(formula, part).fit(), np.nan
        if study == "all":
            differ = smf.ols(f"{formula} + {trait}:study", part).fit().compare_f_test(model)[1]
        for name in model.params.filter(regex=f"^{trait}").index:
            term = trait if name == trait else f"{name.split('T.')[1][:-1]} vs {part[trait].min()}"
            numbers = model.params[name], *model.conf_int().loc[name], model.pvalues[name], differ
            expected.append((term, study, *numbers))
    columns = ["term", "study", "effect", "lower", "upper", "p_value", "heterogeneity_p_value"]
    rows = result[(result["program"] == 1) & (result["trait"] == trait)][columns]
    pd.testing.assert_frame_equal(
        rows.reset_index(drop=True), pd.DataFrame(expected, columns=columns), rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("adjust", [(), ("sex", "dose"), ("grade",)])
def test_numbers_and_categories_with_gaps(described, adjust):
    found, table = described
    traits = [name for name in ("age", "grade", "sex") if name not in adjust]
    result = bd.associate(found, traits, adjust=adjust, unit="sample")
    for trait in traits:
        assert_as_statsmodels(result, table, trait, adjust)
    np.testing.assert_allclose(
        result["q_value"], multipletests(result["p_value"], method="fdr_bh")[1]
    )


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("unit", ["donor", None])
def test_units_are_averaged_first(described, unit):
    found, table = described
    donors = table.groupby(["study", "donor", "sex"], as_index=False)[["score", "dose"]].mean()
    result = bd.associate(found, "sex", adjust="dose", unit=unit)
    assert_as_statsmodels(result, donors, "sex", ["dose"])


def test_the_planted_trait_is_found_in_programs_and_in_a_fit(subsets, found):
    pooled = bd.associate(found, ["age", "status"]).query("study == 'all' and q_value < 1e-4")
    assert list(pooled["trait"]) == ["age"]
    factors = bd.associate(bd.fit(subsets[0], shared_rank=4, specific_ranks=3, draws=0), "age")
    assert set(factors["program"]) == set(range(4))
    assert factors["q_value"].min() < 1e-8


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"traits": "site"}, "does not vary within any study"),
        ({"traits": "Age"}, "no metadata 'Age'. Use one of 'age'"),
        ({"traits": []}, "No trait was named"),
        ({"traits": "grade", "unit": "donor"}, "same 'donor' differ in the category 'grade'"),
        ({"traits": "age", "unit": "site"}, "too few of 'site'"),
    ],
)
def test_what_cannot_be_tested(described, keywords, message):
    with pytest.raises(bd.BlastError, match=message):
        bd.associate(described[0], **keywords)


def test_an_effect_that_adjusting_hides_has_no_row(described):
    # Within a study a donor has one sex, but over studies the same label can have both.
    result = bd.associate(described[0], "sex", adjust="donor", unit="sample")
    assert set(result["study"]) == {"all"}
