"""Survival as clinical sheets have it gives what a tidy sheet gives."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln
from scipy.stats import chi2, t
from statsmodels.duration.hazard_regression import PHReg
from support.patients import as_scores, patients

import blast_dask as bd
from blast_dask.statistics.levels import Levels
from blast_dask.statistics.meta_analysis import RandomEffects
from blast_dask.statistics.regression import Effect
from blast_dask.statistics.survival import log_hazard_ratios

TIDY = patients([40, 50]).dropna().reset_index(drop=True)
DIED = TIDY["event"] == 1


def hazards(table, *names, **keywords):
    return bd.associate(as_scores(table), survival=names or ("months", "event"), **keywords)


def assert_as_tidy(result, said, tidy=TIDY):
    columns = ["effect", "p_value", "samples", "events"]
    pd.testing.assert_frame_equal(result[columns], hazards(tidy)[columns])
    assert said in " ".join(result.attrs["choices"])


@pytest.mark.parametrize(
    ("name", "values", "said"),
    [
        ("status", DIED + 1, "'2' was taken for the event"),
        ("censored", 1 - DIED, "'0' was taken for the event"),
        ("os_censor", ~DIED, "'False' was taken for the event"),
        ("is_alive", np.where(DIED, "No", "Yes"), "'No' was taken for the event"),
        ("censor=0", 1 - DIED, "censored."),
        ("cause=1,2", DIED * (1 + TIDY.index % 2), "censored."),
    ],
)
def test_ways_to_code_the_event(name, values, said):
    table = TIDY.drop(columns="event").assign(**{name.partition("=")[0]: values})
    assert_as_tidy(hazards(table, "months", name), said)


def test_a_flag_that_sheets_use_both_ways_is_refused():
    with pytest.raises(bd.BlastError, match="'censor=0' or 'censor=1'"):
        hazards(TIDY.rename(columns={"event": "censor"}), "months", "censor")


def test_the_living_and_the_dead_have_their_times_in_two_columns():
    table = TIDY.drop(columns="months").assign(
        days_to_death=TIDY["months"].where(DIED),
        months_to_last_follow_up=1.0,
        days_to_last_follow_up=TIDY["months"].mask(DIED, 0),
    )
    assert_as_tidy(hazards(table, "days_to_death", "event"), "from 'days_to_last_follow_up'")
    assert_as_tidy(hazards(table, "days_to_last_follow_up", "event"), "from 'days_to_death'")
    with pytest.raises(bd.BlastError, match="No censored patient has a time"):
        hazards(table.drop(columns="days_to_last_follow_up"), "days_to_death", "event")


def test_a_few_impossible_times_are_left_out_and_all_are_counted():
    result, rest = hazards(TIDY.assign(months=np.r_[-4, 5e4, TIDY["months"][2:]])), TIDY[2:]
    assert_as_tidy(result, "('-4', '50000') were taken as unknown: '0', '1'", rest)
    events = int(rest["event"].sum())
    counts = f"has {len(rest)} patients: {events} with the event, and {len(rest) - events} censored"
    assert counts in result.attrs["choices"][-1]
    assert "2 patients ('0', '1')" in result.attrs["choices"][-1]


@pytest.mark.parametrize("form", ["barcode", "ending", "column"])
def test_a_patient_counts_once_by_the_tumour(form):
    table = pd.concat([TIDY, TIDY[:20].assign(p0=9.0)]).rename_axis("number")
    ids, is_normal = [f"TCGA-AB-{n:04}" for n in table.index], table["p0"].to_numpy() == 9
    endings = {"barcode": ("-11A", "-01A"), "ending": ("_N", "_T"), "column": ("_b", "_a")}[form]
    table.index = np.char.add(ids, np.where(is_normal, *endings))
    if form != "barcode":
        table["PATIENT_ID"] = ids
    if form == "column":
        table["sample_type"] = np.where(is_normal, "Solid Tissue Normal", "Primary Tumor")
    assert_as_tidy(hazards(table), "The normal tissue of 20 patients was left out")


def test_two_tumour_samples_of_a_patient_are_averaged():
    twice = pd.concat([TIDY.assign(p0=TIDY["p0"] + step, patient=TIDY.index) for step in (-1, 1)])
    assert_as_tidy(hazards(twice.reset_index(drop=True)), "samples of each 'patient' count once")


def test_a_survival_time_without_its_event_is_refused_as_a_trait():
    table = TIDY.rename(columns={"months": "os_months", "event": "outcome"})
    with pytest.raises(bd.BlastError, match="Name its event too"):
        bd.associate(as_scores(table), "os_months")


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinite_effect_is_tested_by_the_likelihood_ratio(sign):
    table = pd.DataFrame({"p0": -sign * np.arange(12.0), "months": np.arange(12), "event": 1})
    with pytest.warns(bd.BlastWarning, match="effect is infinite"):
        row = hazards(table).iloc[0]
    assert (row["effect"], row["caution"]) == (sign * np.inf, "infinite")
    # The likelihood rises from one in 12! to 1.
    assert row["p_value"] == pytest.approx(chi2.sf(2 * gammaln(13), 1), rel=1e-3)


def test_many_strata_with_ties_agree_with_statsmodels():
    table, strata = patients([200]).dropna(), Levels.of(np.arange(188) % 40)
    times, events, design = (
        table["months"].values,
        table["event"].values,
        table[["age", "p0"]].values,
    )
    found, _ = log_hazard_ratios(times, events == 1, design[:, 1:], design[:, :1], strata)
    model = PHReg(times, design, events, strata=strata.codes, ties="efron").fit()
    np.testing.assert_allclose(
        [*found.estimate, *found.error], [model.params[1], model.bse[1]], 1e-5
    )


def test_studies_that_agree_by_chance_are_no_surer_than_their_errors():
    effects = [
        Effect(np.array([b]), np.array([e]), np.inf, 9) for b, e in [(0.3, 0.4), (0.301, 0.5)]
    ]
    error = (0.4**-2 + 0.5**-2) ** -0.5
    assert RandomEffects.of(effects).mean.p_value == pytest.approx(
        2 * t.sf(0.3004 / error, 1), 1e-3
    )
