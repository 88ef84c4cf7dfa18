"""The randomized solver with so many studies that it takes them one by one."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from support.dense import dense_fit, dense_joint_noise
from support.faults import interrupted, stages_run
from support.fits import (
    FIXED,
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
from blast_dask.cli.main import main
from blast_dask.studies.gathering import gather_whole

pytestmark = pytest.mark.slow

COUNT = 18
SPECIFIC = [2, 1, 0] * (COUNT // 3)
WIDE = {"samples": [40, 50, 45] * (COUNT // 3), "genes": 260, "specific_ranks": SPECIFIC}
TALL = {"samples": [150, 200, 170] * (COUNT // 3), "genes": 70, "specific_ranks": SPECIFIC}
SETTINGS = {"solver": "randomized", "draws": 0}

shapes = pytest.mark.parametrize("shape", [WIDE, TALL], ids=["wide", "tall"])


@pytest.fixture(params=["gram", "iterated", "streamed"])
def way(request, monkeypatch):
    """Makes small studies take the paths of larger ones."""
    if request.param != "gram":
        set_sizes(monkeypatch, largest_study_gram=0, largest_axes_gram=0)
    if request.param == "streamed":
        set_sizes(monkeypatch, panel_bytes=20_000, narrowest_panel=60)
        set_sizes(monkeypatch, largest_held_study=0, very_many_studies=0)


def assert_agrees(fit, dense):
    assert ranks_of(fit) == (dense.k0, dense.qs)
    assert worst_error(fit, [dense.mu, *dense.mus]) < 5e-4
    assert fit["diagnostics/solver_converged"]


@shapes
@pytest.mark.parametrize(("center", "scale"), [(True, False), (False, True)])
def test_against_the_dense_version(shape, way, center, scale):
    offset = np.random.default_rng(0).normal(size=shape["genes"]).astype("f4")
    studies = [y + offset for y in small_studies(**shape)]
    fit = bd.fit(studies, weights="size", **FIXED | {"center": center, "scale": scale}, **SETTINGS)
    dense = dense_fit(studies, center=center, scale=scale, by_size=True)
    assert_agrees(fit, dense)
    spectrum = fit["diagnostics/projector_spectrum"].values
    assert dense.k0 + 10 <= len(spectrum) < len(dense.spectrum)
    np.testing.assert_allclose(spectrum, dense.spectrum[: len(spectrum)], atol=5e-4)
    dof, squares = dense_joint_noise(dense)
    np.testing.assert_allclose(fit["estimates/noise_variance"], squares / dof, rtol=1e-3)
    scores = [*by_study(fit, "shared_scores"), *by_study(fit, "specific_scores")]
    for found, expected in zip(scores, [*dense.ms, *dense.fs], strict=True):
        np.testing.assert_allclose(found, expected, atol=5e-3)
    for y, mean in zip(studies, by_study(fit, "center"), strict=True):
        np.testing.assert_allclose(mean, center * y.mean(0, float), atol=1e-5)


@pytest.mark.parametrize("way", ["streamed"], indirect=True)
@pytest.mark.parametrize(
    ("shape", "change", "ranks"),
    [
        pytest.param(TALL, lambda y: y + np.float32(30_000), {}, id="huge mean"),
        pytest.param(TALL, lambda y: y * np.float32(1e22), {}, id="squares overflow"),
        pytest.param(WIDE, lambda y: y + np.float32(3000), {"center": False}, id="mean as factor"),
    ],
)
def test_awkward_numbers(way, shape, change, ranks):
    studies = [change(y) for y in small_studies(**shape)]
    shared = 3 + bool(ranks)
    fit = bd.fit(studies, shared_rank=shared, specific_ranks=SPECIFIC, **ranks, **SETTINGS)
    assert_agrees(fit, dense_fit(studies, shared, SPECIFIC, **ranks))


@pytest.mark.parametrize("way", ["iterated"], indirect=True)
@pytest.mark.parametrize(
    ("given", "shared", "specific"),
    [
        ({"shared_rank": 0}, 0, [3 + rank for rank in SPECIFIC]),
        ({"specific_ranks": 1}, 3, [1] * COUNT),
        ({"shared_rank": 0, "specific_ranks": 0}, 0, [0] * COUNT),
        pytest.param({"shared_rank": 6, "specific_ranks": 3}, 6, [3] * COUNT, id="in the noise"),
    ],
)
def test_given_ranks(way, given, shared, specific):
    studies = small_studies(**TALL)
    assert_agrees(bd.fit(studies, **given, **SETTINGS), dense_fit(studies, shared, specific))


@shapes
def test_whitening_agrees_with_the_exact_solver(shape):
    studies, settings = small_studies(**shape), {"whiten": True, "noise": "per-study", "draws": 0}
    fit, exact = (bd.fit(studies, solver=each, **settings) for each in ("randomized", "exact"))
    assert worst_error(fit, loadings_of(exact)) < 5e-4


@pytest.mark.parametrize("way", ["iterated"], indirect=True)
def test_studies_that_do_not_settle_are_named(way):
    with pytest.warns(bd.BlastWarning, match="factors of 'study_1', .* have not settled"):
        fit = bd.fit(
            small_studies([300] * COUNT, 300, 3, SPECIFIC),
            shared_rank=0,
            specific_ranks=9,
            max_sweeps=2,
            tolerance=1e-12,
            **SETTINGS,
        )
    assert not fit["diagnostics/solver_converged"]


@shapes
def test_bad_studies_are_named(shape):
    studies = small_studies(**shape)
    studies[7][3, 5] = np.inf
    with pytest.raises(bd.BlastError, match="'study_8'.*sample '3', gene '5'"):
        bd.fit(studies, **SETTINGS)
    studies[7][:] = 1
    with pytest.raises(bd.BlastError, match="No gene varies in study 'study_8'"):
        bd.fit(studies, **SETTINGS)


@shapes
def test_the_scheduler_and_the_kind_of_array_change_nothing(shape, client):
    studies = small_studies(**shape)
    on_cluster = bd.fit([da.from_array(y) + 0 for y in studies[:2]] + studies[2:], **SETTINGS)
    with dask.config.set(scheduler="threads"):
        again = bd.fit([da.from_array(y) + 0 for y in studies[:2]] + studies[2:], **SETTINGS)
        assert worst_error(bd.fit(studies, **SETTINGS), loadings_of(again)) < 1e-6
    assert_identical(on_cluster, again)


def test_reads_are_as_planned_and_a_resumed_run_skips_the_studies(tmp_path):
    path = stored_simulation(tmp_path / "studies", studies=COUNT, samples=300, genes=200)
    store, size = CountingStore(LocalStore(path)), 4 * COUNT * 300 * 200
    undisturbed = bd.fit(store, **SETTINGS)
    assert sum(store.sizes) / size == pytest.approx(bd.plan(store, **SETTINGS).reads, abs=1.01)
    with stages_run() as first:
        interrupted("Scores", lambda: bd.fit(path, tmp_path / "fit", **SETTINGS), task=3)
    with stages_run() as second:
        assert_identical(bd.fit(path, tmp_path / "fit", **SETTINGS), undisturbed)
    assert "Studies" in first.keys() - second.keys()


@pytest.mark.parametrize(("samples", "genes"), [(50, 20_000), (2000, 2000)], ids=["wide", "tall"])
def test_planned_memory_is_linear_in_the_studies(tmp_path, samples, genes):
    def planned(count):
        studies = [np.broadcast_to(np.float32(0), (samples, genes))] * count
        return bd.plan(studies, tmp_path / "fit", draws=0).driver_memory

    assert planned(400) < 4 * planned(100)


def test_studies_with_the_same_genes_hold_their_labels_once():
    tables = [pd.DataFrame(np.eye(3), columns=list(genes)) for genes in ("abc", "abc", "cab")]
    first, second, third = gather_whole(tables).members
    assert second.genes is first.genes
    assert list(third.genes) == list("abc")
    np.testing.assert_array_equal(third.values, np.eye(3)[:, [1, 2, 0]])


def test_a_summary_gives_their_range_in_place_of_a_long_list(tmp_path, capsys):
    bd.fit(small_studies(range(30, 61), 100, 2, [0] * 30 + [1]), tmp_path, **SETTINGS)
    assert not main(["summary", str(tmp_path)])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[0][:4] == ["31", "studies,", "1,395", "samples,"]
    assert lines[-5:] == [
        ["study_5", "34", "0"],
        ["(26", "more)"],
        ["lowest", "30", "0"],
        ["median", "45", "0"],
        ["highest", "60", "1"],
    ]
