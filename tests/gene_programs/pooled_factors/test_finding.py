"""`programs` against a dense version of the method, and against simulated truth."""

import numpy as np
import pytest
import xarray as xr
from support.dense_programs import dense_programs, matched, shrunk
from support.faults import interrupted
from support.fits import CountingStore, assert_identical
from support.sizes import set_sizes
from zarr.storage import LocalStore

import blast_dask as bd
from blast_dask.gene_programs.pooled_factors.costs import ProgramCosts
from blast_dask.gene_programs.pooled_factors.mathematics.activity import ScoreVariance
from blast_dask.gene_programs.programs import plan_programs

SHAPES = {
    "wide": {"samples": [70, 90, 80], "genes": 900},
    "tall": {"samples": [900, 1200, 700], "genes": 200},
}


def arrays_of(shape, seed=0):
    sizes = SHAPES[shape] | {"shared_rank": 1, "specific_ranks": [1, 0, 0]}
    studies = bd.simulate("subsets", **sizes, seed=seed).studies
    return [node["expression"].to_numpy() for node in studies.children.values()]


def use(monkeypatch, solver, slab_bytes=None):
    monkeypatch.setattr(ProgramCosts, "solvers_by_merit", lambda _: [solver])
    if slab_bytes:
        set_sizes(monkeypatch, slab_budgets=[slab_bytes])


def scores_of(found):
    return np.vstack([node["scores"].to_numpy() for node in found["studies"].children.values()])


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_both_solvers_equal_the_dense_method(shape, scale, monkeypatch):
    arrays, dense = [y * np.float32(3) + 100 for y in arrays_of(shape)], None
    for solver, tolerance in (("exact", 1e-3), ("randomized", 2e-2)):
        use(monkeypatch, solver, 60_000)
        found = bd.programs(arrays, scale=scale)
        assert found.attrs["settings"]["solver"] == solver
        dense = dense or dense_programs(arrays, found["loadings"].to_numpy(), scale)
        np.testing.assert_allclose(scores_of(found), dense["scores"], atol=5 * tolerance)
        for name in ("score_variance", "activity", "agreement", "noise_variance"):
            reach = tolerance * np.abs(dense[name]).max()
            np.testing.assert_allclose(found[name], dense[name], atol=reach, err_msg=name)
        assert_shrunk_from(dense, found, tolerance)


def assert_shrunk_from(dense, found, tolerance):
    names = ("estimates", "regression_errors", "rotation_errors", "covariance")
    means, rates = shrunk(*(dense[name] for name in names))
    np.testing.assert_allclose(found["loadings"], means, atol=tolerance * means.max())
    np.testing.assert_allclose(found["lfsr"], rates, atol=10 * tolerance)


def test_loadings_are_less_sure_where_the_studies_differ_in_them():
    random = np.random.default_rng(0)
    loadings = random.normal(size=(2, 600)) * (random.random((2, 600)) < 0.2)
    arrays = []
    for _ in range(4):
        own = loadings + [[0], [0.12]] * random.normal(size=(2, 600))
        arrays.append(random.normal(size=(100, 2)) * [2, 1] @ own + random.normal(size=(100, 600)))
    found = bd.programs(arrays, scale=False)
    dense = dense_programs(arrays, found["loadings"].to_numpy(), scale=False)
    # 100 samples times 0.12² are added to a variance of 1.
    np.testing.assert_allclose(dense["excess"], [1, 2.44], rtol=0.15)
    assert_shrunk_from(dense, found, 1e-3)


def test_loadings_are_the_same_in_many_small_graphs(monkeypatch):
    arrays = arrays_of("wide")
    whole = bd.programs(arrays)
    set_sizes(monkeypatch, loadings_in_a_graph=1000, loadings_in_a_task=300)
    np.testing.assert_allclose(bd.programs(arrays)["loadings"], whole["loadings"], atol=1e-12)
    monkeypatch.setattr(
        "blast_dask.gene_programs.pooled_factors.loadings.are_entangled", lambda _: False
    )
    assert np.abs(bd.programs(arrays)["loadings"] - whole["loadings"]).max() > 0.01


def test_the_bootstrap_of_many_samples_is_that_of_few(monkeypatch):
    variance = ScoreVariance(
        np.random.default_rng(0).standard_t(8, (900, 20)), 0.1, np.ones(20), 99, 899
    )
    quick = variance.draws(np.random.default_rng(1))
    set_sizes(monkeypatch, most_bootstrapped_samples=900)
    ends = [
        np.quantile(d, [0.025, 0.975], 0) for d in (quick, variance.draws(np.random.default_rng(2)))
    ]
    np.testing.assert_allclose(*ends, rtol=0.04)


def test_the_defaults_find_the_true_programs_and_their_studies(subsets, found):
    truth = subsets[1]
    true, own, correlations = matched(truth["loadings"].to_numpy(), found["loadings"].to_numpy())
    assert found.sizes["program"] == truth.sizes["program"] == 14
    assert np.median(np.abs(correlations)) > 0.95
    expected = np.where(truth["score_variance"][:, true] > 0, "active", "absent")
    assert np.mean(found["status"].to_numpy()[:, own] == expected) >= 0.97
    assert (found["activity_lower"] <= found["activity"]).all()
    assert (found["activity"] <= found["activity_upper"]).all()
    np.testing.assert_allclose(np.mean(scores_of(found) ** 2, axis=0), 1, rtol=1e-6)


def test_the_store(subsets, found, tmp_path):
    assert (found.attrs["format"], found.attrs["format_version"]) == ("blast-dask-programs", 1)
    assert_identical(found, bd.programs(subsets[0]))
    bd.programs(subsets[0], tmp_path, count=2)
    plain = xr.open_datatree(tmp_path, engine="zarr", consolidated=False)
    for tree in (plain, bd.open_programs(tmp_path)):
        assert tree["loadings"].dims == tree["lfsr"].dims == ("gene", "program")
        assert tree["status"].to_pandas().shape == (5, 2)
        scores = tree["studies/study_2/scores"]
        assert scores.dims == ("obs", "program")
        assert list(scores["status"].values) == list(subsets[0]["study_2/status"].values)
    with pytest.raises(bd.StoreError, match="already exists"):
        bd.programs(subsets[0], tmp_path)
    with pytest.raises(bd.StoreError, match="open_programs opens it"):
        bd.open_fit(tmp_path)
    assert bd.programs(subsets[0], tmp_path, count=3, overwrite=True)["lfsr"].shape == (1000, 3)


@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("shape", SHAPES)
def test_identical_on_a_cluster(shape, solver, monkeypatch, request):
    use(monkeypatch, solver)
    arrays = arrays_of(shape)
    on_threads = bd.programs(arrays)
    request.getfixturevalue("client")
    assert_identical(bd.programs(arrays), on_threads)


@pytest.mark.parametrize(
    ("shape", "stage", "when"),
    [
        ("wide", "Programs (1)", {}),
        ("tall", "Noise (2)", {}),
        ("tall", "Rotation", {}),
        ("wide", "Genes", {"task": 2}),
    ],
)
def test_an_interrupted_run_goes_on(shape, stage, when, tmp_path, monkeypatch):
    use(monkeypatch, "randomized")
    bd.simulate("subsets", tmp_path / "studies", **SHAPES[shape])
    store = CountingStore(LocalStore(tmp_path / "studies"))
    studies = bd.open_studies(store)
    expected, whole = bd.programs(studies), sum(store.sizes)
    interrupted(stage, lambda: bd.programs(studies, tmp_path / "found"), **when)
    with pytest.raises(bd.StoreError, match="unfinished"):
        bd.open_programs(tmp_path / "found")
    store.sizes.clear()
    assert_identical(bd.programs(studies, tmp_path / "found"), expected)
    assert sum(store.sizes) < whole


@pytest.mark.parametrize("shape", SHAPES)
def test_the_plan_counts_the_reads(shape, tmp_path):
    bd.simulate("subsets", tmp_path, **SHAPES[shape])
    store = CountingStore(LocalStore(tmp_path))
    studies = bd.open_studies(store)
    planned = plan_programs(studies)
    assert not store.sizes
    bd.programs(studies)
    size = sum(node["expression"].nbytes for node in studies.children.values())
    assert sum(store.sizes) / size == pytest.approx(planned.reads, rel=0.02)


def test_one_study():
    found = bd.programs(arrays_of("wide")[0])
    assert found.sizes["program"] >= 3
    assert (found["status"] == "active").all()
    assert found["agreement"].isnull().all()


@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("sizes", [[60, 50], [4] * 30, [2000, 1500], [2, 2], [5, 5], [4] * 7])
def test_noise_has_no_program(sizes, solver, monkeypatch, tmp_path):
    use(monkeypatch, solver)
    random = np.random.default_rng(3)
    arrays = [random.normal(size=(size, 400)) * random.uniform(1, 9, 400) for size in sizes]
    with pytest.warns(bd.BlastWarning, match="No program stands above the noise"):
        found = bd.programs(arrays, tmp_path)
    assert found["loadings"].shape == (400, 0)
    assert found["status"].shape == (len(sizes), 0)
    assert found["studies/study_1/scores"].shape == (sizes[0], 0)


def test_three_samples_against_three_give_their_one_program():
    values = np.random.default_rng(0).normal(size=(6, 400))
    values[:3, :120] += 5
    found = bd.programs([values])
    assert found.sizes["program"] == 1
    assert found["loadings"][:120].min() > found["loadings"][120:].mean()
    scores = scores_of(found)[:, 0]
    assert scores[:3].min() > 0.8
    assert scores[3:].max() < -0.8


@pytest.mark.parametrize("solver", ["exact", "randomized"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_study_of_four_samples_and_constant_genes(shape, solver, monkeypatch):
    use(monkeypatch, solver)
    arrays = arrays_of(shape)
    expected = bd.programs(arrays)["loadings"].to_numpy()
    arrays.append(arrays_of(shape)[1][:4] * 2)
    arrays[0][:, 5] = 7.3
    for y in arrays:
        y[:, 9] = 0.1
    found = bd.programs(arrays)
    assert np.median(np.abs(matched(expected, found["loadings"].to_numpy())[2])) > 0.97
    assert not found["loadings"][9].any()
    assert (found["lfsr"][9] == 1).all()
    for name in ("loadings", "lfsr", "activity_lower", "activity_upper", "agreement"):
        assert np.isfinite(found[name]).all()


def test_data_without_noise():
    random = np.random.default_rng(4)
    loadings = random.laplace(size=(3, 300))
    found = bd.programs([random.normal(size=(40, 3)) @ loadings for _ in range(2)], scale=False)
    assert np.abs(matched(loadings.T, found["loadings"].to_numpy())[2]).min() > 0.97
    assert found.sizes["program"] == 3


def test_max_count_warns_and_count_does_not():
    arrays = arrays_of("wide")
    with pytest.warns(bd.BlastWarning, match="2 strongest programs.*raise max_count"):
        assert bd.programs(arrays, max_count=2).sizes["program"] == 2
    assert bd.programs(arrays, count=12, max_count=2).sizes["program"] == 12


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"count": 500}, "count=500 is too many.*allow 118"),
        ({"count": -1}, "count=-1 is not valid"),
        ({"max_count": 0}, "max_count=0 is not valid"),
        ({"threshold": 5}, "between 0 and 1"),
        ({"level": 95}, "between 0 and 1"),
        ({"scale": "yes"}, "not an option"),
    ],
)
def test_bad_settings(keywords, message, tmp_path):
    with pytest.raises(bd.BlastError, match=message):
        bd.programs(arrays_of("wide"), tmp_path / "found", **keywords)
    assert not (tmp_path / "found").exists()


@pytest.mark.parametrize("shape", SHAPES)
def test_bad_studies(shape):
    arrays = arrays_of(shape)
    with pytest.raises(bd.BlastError, match="No gene varies in study 'study_2'"):
        bd.programs([arrays[0], np.ones_like(arrays[1])])
    with pytest.raises(bd.BlastError, match="'program' cannot be a study name"):
        bd.programs({"program": arrays[0]})
    arrays[2][3, 7] = np.inf
    with pytest.raises(bd.BlastError, match="'study_3' has the value inf at sample '3', gene '7'"):
        bd.programs(arrays)
