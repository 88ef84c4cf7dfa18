"""What a fit with no keywords chooses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.faults import stages_run, strike
from support.fits import (
    FIXED,
    TALL,
    WIDE,
    CountingStore,
    assert_identical,
    by_study,
    loadings_of,
    ranks_of,
    small_studies,
    stored_simulation,
    worst_error,
)
from support.sizes import set_sizes
from zarr.storage import LocalStore

import blast_dask as bd
from blast_dask.blast.settings import PAPER_SETTINGS
from blast_dask.cli.main import main

CHOSEN = "shared_rank", "specific_ranks", "scale", "noise", "prior_variance"


def smooth_studies(sizes, genes, with_own=(), seed=0):
    """Forty shared factors of falling strength, and a specific one in the studies `with_own`."""
    random = np.random.default_rng(seed)
    shared = random.normal(size=(40, genes)) / np.arange(1, 41)[:, None] ** 0.7
    studies = [
        random.normal(size=(n, 40)) @ shared + random.normal(0, 0.7, (n, genes)) for n in sizes
    ]
    for study in with_own:
        studies[study] += np.outer(random.normal(size=sizes[study]), random.normal(size=genes))
    return studies


def chosen(fit):
    return {name: fit.attrs["settings"][name] for name in CHOSEN}


@pytest.mark.parametrize("shape", [WIDE, TALL], ids=["wide", "tall"])
def test_data_of_the_papers_model_get_the_papers_fit_without_a_search(shape):
    studies = small_studies(**shape)
    with stages_run() as tasks:
        fit = bd.fit(studies, draws=0)
    assert not any(stage.startswith("Choosing") for stage in tasks)
    assert worst_error(fit, loadings_of(bd.fit(studies, draws=0, **FIXED))) < 1e-12
    assert [fit.attrs["settings"][key] for key in ("tau", "scale", "noise")] == [
        0.2,
        False,
        "pooled",
    ]
    assert "paper's rule" in fit.attrs["choices"][0]


def test_a_smooth_spectrum_gets_many_shared_factors_and_only_true_specific_ones():
    train, test = bd.split(smooth_studies([60, 50, 50], 150, with_own=[1]))
    fit = bd.fit(train, draws=0)
    shared, specific = ranks_of(fit)
    assert (shared > 10, specific, fit.attrs["settings"]["tau"]) == (True, [0, 1, 0], None)
    assert "'study_2'" in fit.attrs["choices"][1]
    by_paper = bd.fit(train, draws=0, **FIXED)
    scores = [bd.evaluate(each, test)["log_likelihood"].sum() for each in (fit, by_paper)]
    assert scores[0] > scores[1]
    assert_identical(bd.fit(train, draws=0, **chosen(fit)), fit)


def test_noise_gets_no_factor():
    fit = bd.fit(list(np.random.default_rng(0).normal(size=(2, 40, 60))), draws=2)
    assert ranks_of(fit) == (0, [0, 0])


@pytest.mark.parametrize("differing", ["scale", "noise"])
def test_platforms_are_scaled_but_mere_differences_of_noise_are_not(differing):
    random = np.random.default_rng(0)
    studies = small_studies([90, 90, 90], 100, specific_ranks=(1, 0, 0))
    for y in studies:
        if differing == "scale":
            y *= random.lognormal(0, 0.5, 100)
        else:
            y += random.normal(size=y.shape) * random.uniform(0, 2, 100)
    fit = bd.fit(studies, draws=0)
    assert ranks_of(fit) == (3, [1, 0, 0])
    assert chosen(fit)["scale"] == (differing == "scale")
    assert differing == "scale" or chosen(fit)["noise"] == "per-study"


@pytest.mark.parametrize("studies", [small_studies(**TALL), smooth_studies([40, 40], 50)])
def test_units_move_no_correlation(studies):
    fits = (bd.fit([y * unit for y in studies], draws=0) for unit in (50, 1 / 50))
    large, small = (bd.correlation(fit, part="total", study="study_1").compute() for fit in fits)
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(large[name], small[name], atol=2e-3)


@pytest.mark.parametrize(
    ("sizes", "genes", "keywords"),
    [
        ([60, 60, 5], 200, {"solver": "exact"}),
        ([200, 200, 5], 40, {"solver": "randomized"}),
        ([60, 60, 5], 200, {"whiten": True, "noise": "per-study"}),
        pytest.param([30] * 17 + [5], 40, {"solver": "randomized"}, marks=pytest.mark.slow),
    ],
    ids=["wide", "tall", "reweighted", "by study"],
)
def test_a_tiny_study_neither_caps_the_shared_rank_nor_is_given_back(sizes, genes, keywords):
    studies = small_studies(sizes, genes, 6, [0] * len(sizes))
    fit = bd.fit(studies, draws=0, **keywords)
    assert ranks_of(fit) == (6, [0] * len(sizes))
    scores = by_study(fit, "shared_scores")
    np.testing.assert_allclose(sum(m.T @ m for m in scores) / sum(sizes), np.eye(6), atol=1e-4)
    assert np.linalg.matrix_rank(scores[-1], 1e-4) == 2
    centred = studies[-1] - studies[-1].mean(axis=0)
    guess = (
        np.linalg.pinv(scores[-1].T, 1e-12) @ by_study(fit, "shared_products", "statistics")[-1].T
    )
    assert np.linalg.norm(guess - centred) > 0.1 * np.linalg.norm(centred)
    assert f"'study_{len(sizes)}'" in fit.attrs["choices"][-1]


def test_paired_samples_do_not_give_each_other_away():
    """After a covariate for the patient, one sample of a pair is minus the other."""
    random, patients = np.random.default_rng(0), np.repeat([f"p{i}" for i in range(70)], 2)
    studies = [
        xr.DataArray(
            (y + np.repeat(random.normal(size=(70, 100)), 2, axis=0))[:size],
            {"patient": ("obs", patients[:size])},
            ("obs", "gene"),
        )
        for y, size in zip(small_studies([140] * 2, 100, 3, (1, 0)), (140, 80), strict=True)
    ]
    ranks = bd.select_ranks(studies, covariates="patient")
    assert (ranks["shared_rank"], list(ranks["specific_ranks"].values())) == (3, [1, 0])


def test_gaps_do_not_change_the_ranks():
    random = np.random.default_rng(0)
    studies = [
        np.where(random.random(y.shape) < 0.15, np.nan, y) for y in small_studies([60] * 3, 150)
    ]
    assert ranks_of(bd.fit(studies, missing="keep", draws=0)) == (3, [2, 1, 2])


def test_the_search_keeps_to_what_is_given():
    studies = smooth_studies([50, 50], 80, [0])
    assert ranks_of(bd.fit(studies, draws=0, shared_rank=4)) == (4, [1, 0])
    fit = bd.fit(studies, draws=0, max_rank=3)
    shared, specific = ranks_of(fit)
    assert shared + max(specific) == 3
    assert "Raise max_rank" in fit.attrs["choices"][1]


def test_an_interrupted_fit_does_not_search_again(tmp_path):
    def stop():
        raise KeyboardInterrupt

    studies = bd.prepare(smooth_studies([40, 40], 100, [0]), tmp_path / "studies")
    with strike("Estimates", stop), pytest.raises(KeyboardInterrupt):
        bd.fit(studies, tmp_path / "fit", draws=0)
    with stages_run() as tasks:
        resumed = bd.fit(studies, tmp_path / "fit", draws=0)
    assert not {"Reading a sample", "Choosing ranks"} & set(tasks)
    with stages_run() as tasks:
        whole = bd.fit(studies, draws=0)
    assert tasks["Choosing ranks"] == 1
    assert (chosen(resumed), resumed.attrs["choices"]) == (chosen(whole), whole.attrs["choices"])


@pytest.mark.slow
@pytest.mark.parametrize(("samples", "genes"), [(25, 12_000), (12_000, 25)], ids=["wide", "tall"])
def test_large_data_are_only_sampled_as_planned(tmp_path, monkeypatch, samples, genes):
    panel = 90_000 if genes > samples else 30_000
    set_sizes(monkeypatch, panel_bytes=panel, smallest_panel_bytes=panel, narrowest_panel=8)
    path = stored_simulation(tmp_path / "in", samples=samples, genes=genes)
    reads, planned = [], []
    for settings in (FIXED, FIXED | {"prior_variance": None}):
        store = CountingStore(LocalStore(path))
        planned.append(bd.plan(store, draws=0, solver="exact", **settings).reads)
        bd.fit(store, draws=0, solver="exact", **settings | {"shared_rank": 3, "specific_ranks": 2})
        reads.append(sum(store.sizes) / (3 * samples * genes * 4))
    assert 0 < reads[1] - reads[0] < 0.35
    assert reads[1] - reads[0] == pytest.approx(planned[1] - planned[0], abs=0.02)


@pytest.mark.slow
def test_every_group_of_many_studies_is_tested_for_specific_factors():
    fit = bd.fit(smooth_studies([40] * 62, 100, with_own=[3, 4, 5, 61]), draws=0)
    shared, specific = ranks_of(fit)
    assert (shared > 15, np.flatnonzero(specific).tolist()) == (True, [3, 4, 5, 61])


@pytest.mark.slow
@pytest.mark.parametrize("parts", [2, 4])
def test_a_real_study_dealt_into_parts_has_no_specific_factor(shared, parts):
    table = pd.read_csv(shared / "data/breast/EXPO.tsv.gz", sep="\t", index_col=0).dropna(axis=1)
    found, specific = ranks_of(bd.fit([table[part::parts] for part in range(parts)], draws=0))
    assert (found > 20, specific) == (True, [0] * parts)


@pytest.mark.slow
def test_the_ovarian_studies_share_factors(shared):
    files = sorted((shared / "data/ovarian").glob("*.tsv.gz"))
    tables = [pd.read_csv(file, sep="\t", index_col=0).dropna(axis=1) for file in files]
    genes = sorted(set.intersection(*map(set, tables)))
    fit = bd.fit([table[genes] for table in tables], draws=0)
    assert (ranks_of(fit)[0] >= 10, chosen(fit)["scale"]) == (True, True)


def test_the_command_says_what_it_chose_and_takes_the_papers_settings(tmp_path, capsys):
    path = stored_simulation(tmp_path / "s", samples=100, genes=300)
    command = ["fit", str(path), "--draws", "0", "-o"]
    assert not main([*command, str(tmp_path / "default")])
    assert "Genes keep their units" in capsys.readouterr().out
    assert not main([*command, str(tmp_path / "paper"), "--paper"])
    attrs = bd.open_fit(tmp_path / "paper").attrs
    assert (attrs["settings"] | PAPER_SETTINGS, attrs["choices"]) == (attrs["settings"], [])
