"""`recurrence` against programs that are found in each half as a user would find them."""

import numpy as np
import pytest
import xarray as xr
from support.dense_programs import matched
from support.faults import interrupted, stages_run
from support.fits import assert_identical
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.gene_programs.pooled_factors.costs import ProgramCosts
from blast_dask.gene_programs.recurrence import sample_halves
from blast_dask.studies.gathering import gather_studies

SHAPES = {"wide": ([70, 90], 600), "tall": ([700, 900], 150)}


def studies_of(sizes, genes):
    """Three programs, of which the last is weak."""
    random = np.random.default_rng(0)
    loadings = random.normal(size=(3, genes)) * (random.random((3, genes)) < 0.2)
    loadings[2] *= 4 / (sum(sizes) * genes) ** 0.25
    return [random.normal(size=(n, 3)) @ loadings + random.normal(size=(n, genes)) for n in sizes]


@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("shape", SHAPES)
def test_real_programs_recur_and_forced_ones_do_not(shape, solver, monkeypatch, tmp_path):
    monkeypatch.setattr(ProgramCosts, "solvers_by_merit", lambda _: [solver])
    set_sizes(monkeypatch, panel_bytes=60_000, narrowest_panel=16)
    arrays = studies_of(*SHAPES[shape])
    found = bd.programs(bd.prepare(arrays, tmp_path), count=5, recurrence=True)
    assert found["recurrence"][:2].min() > 0.8
    assert found["recurrence"][3:].max() < 0.3
    plain = bd.programs(bd.open_studies(tmp_path), count=5, recurrence=False)
    assert plain["recurrence"].isnull().all()
    xr.testing.assert_identical(plain["loadings"], found["loadings"])
    keys = [np.sum(node["scores"].values ** 2, 1) for node in found["studies"].children.values()]
    parts = sample_halves(gather_studies(arrays).members, keys, 0)
    halves = [
        bd.programs([y[own] for y, own in zip(arrays, rows, strict=True)], count=3)
        for rows in parts
    ]
    # Those are regressions of the genes on a half's scores, before any shrinkage.
    unshrunk = [
        np.vstack(
            [(y[r] - y[r].mean(0)) / y[r].std(0) for y, r in zip(arrays, rows, strict=True)]
        ).T
        @ np.vstack([node["scores"] for node in half["studies"].children.values()])
        for half, rows in zip(halves, parts, strict=True)
    ]
    expected = np.sort(np.abs(matched(*unshrunk)[2]))[::-1]
    np.testing.assert_allclose(np.sort(found["recurrence"])[::-1][:2], expected[:2], atol=0.03)


def test_halves_are_disjoint_keep_pairs_and_take_small_studies_whole(monkeypatch):
    def study(size):
        patients = {"patient": ("obs", [f"p{row // 2}" for row in range(size)])}
        return xr.DataArray(
            np.random.default_rng(0).normal(size=(size, 9)), patients, ("obs", "gene")
        )

    members = gather_studies([study(400), study(8), study(8)], covariates="patient").members
    keys = [np.arange(len(member.obs)) for member in members]
    first, second = sample_halves(members, keys, 0)
    assert [len(rows) for rows in (*first, *second)] == [200, 8, 0, 200, 0, 8]
    assert not set(first[0] // 2) & set(second[0] // 2)
    set_sizes(monkeypatch, samples_in_a_half=52)
    assert [len(half[0]) for half in sample_halves(members, keys, 0)] == [50, 50]


def test_many_tiny_studies_and_one():
    arrays = studies_of([4] * 40, 300)
    assert bd.programs(arrays, recurrence=True)["recurrence"][0] > 0.8
    assert bd.programs(arrays[:1], count=1, recurrence=True)["recurrence"].isnull().all()


def test_an_interrupted_run_keeps_the_axes_of_its_halves_and_equals_one_on_a_cluster(
    tmp_path, request
):
    studies = bd.prepare(studies_of(*SHAPES["tall"]), tmp_path / "studies")

    def run():
        return bd.programs(studies, tmp_path / "found", recurrence=True)

    interrupted("Rotation", run, visit=2)
    with stages_run() as tasks:
        resumed = run()
    assert tasks["Rotation"] == 2
    assert not [name for name in tasks if name.startswith(("Half", "Noise", "Programs"))]
    request.getfixturevalue("client")
    assert_identical(resumed, bd.programs(studies, recurrence=True))


def test_halves_of_a_small_sample_give_the_same_in_memory_and_in_a_store(monkeypatch, tmp_path):
    set_sizes(monkeypatch, samples_in_a_half=300, panel_bytes=60_000)
    studies = bd.prepare(studies_of(*SHAPES["tall"]), tmp_path / "studies")
    held = bd.programs(studies, count=3, recurrence=True)
    stored = bd.programs(studies, tmp_path / "found", count=3, recurrence=True)
    assert stored["recurrence"][0] > 0.8
    np.testing.assert_allclose(stored["recurrence"], held["recurrence"], atol=1e-6)
    assert not (tmp_path / "found/_work").exists()
