"""Both solvers, on wide and tall data, against the dense version."""

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from support.dense import dense_fit, dense_joint_noise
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
from zarr.storage import LocalStore, MemoryStore

import blast_dask as bd

shapes = pytest.mark.parametrize("shape", [WIDE, TALL], ids=["wide", "tall"])
solvers = pytest.mark.parametrize("solver", ["exact", "randomized"])
ACCURACY = {"exact": 2e-5, "randomized": 1e-3}


def error_against(fit, dense):
    assert ranks_of(fit) == (dense.k0, dense.qs)
    return worst_error(fit, [dense.mu, *dense.mus])


@pytest.fixture
def small_slabs(monkeypatch):
    """Makes small data take the paths of large data: many slabs, and copies of bad chunks."""
    set_sizes(monkeypatch, panel_bytes=8_000, narrowest_panel=8, slab_budgets=[60_000])


@shapes
@solvers
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.filterwarnings("ignore:The studies are on different scales")
def test_centring_and_scaling(shape, solver, center, scale, small_slabs):
    random = np.random.default_rng(0)
    offset = random.normal(size=shape["genes"]).astype("f4")
    studies = [y * np.float32(1 + s) + offset for s, y in enumerate(small_studies(**shape))]
    untouched = [y.copy() for y in studies]
    settings = FIXED | {"center": center, "scale": scale}
    fit = bd.fit(studies, **settings, solver=solver, weights="size", draws=0)
    dense = dense_fit(studies, center=center, scale=scale, by_size=True)
    assert error_against(fit, dense) < ACCURACY[solver]
    dof, squares = dense_joint_noise(dense)
    np.testing.assert_allclose(
        fit["estimates/noise_variance"], squares / dof, rtol=5 * ACCURACY[solver]
    )
    np.testing.assert_allclose(fit["diagnostics/projector_spectrum"], dense.spectrum, atol=1e-3)
    for y, before, mean, sd in zip(
        studies, untouched, by_study(fit, "center"), by_study(fit, "scale"), strict=True
    ):
        np.testing.assert_array_equal(y, before)
        np.testing.assert_allclose(mean, center * y.mean(0, float), atol=1e-5)
        np.testing.assert_allclose(sd, y.std(0, float, ddof=1) if scale else 1, rtol=1e-5)


@shapes
@solvers
@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda y: y + np.float32(30_000), id="huge mean"),
        pytest.param(lambda y: y * np.float32(1e22), id="squares overflow"),
        pytest.param(lambda y: np.rint(4 * y).astype("i2"), id="int16"),
        pytest.param(lambda y: np.rint(4 * y + 100).astype("u8"), id="uint64"),
        pytest.param(lambda y: y.astype("f2"), id="float16"),
        pytest.param(lambda y: np.asfortranarray(y.astype(">f8")), id="big-endian Fortran"),
        pytest.param(
            lambda y: np.where(np.arange(y.shape[1]) % len(y) < 9, np.float32(0.1), y),
            id="constant genes",
        ),
    ],
)
def test_awkward_numbers(shape, solver, change):
    studies = [change(y) for y in small_studies(**shape)]
    fit, dense = bd.fit(studies, solver=solver, draws=0), dense_fit(studies)
    assert error_against(fit, dense) < ACCURACY[solver]


@shapes
@solvers
def test_a_mean_that_dwarfs_the_other_factors_without_centring(shape, solver):
    studies = [y + np.float32(3000) for y in small_studies(**shape)]
    fit = bd.fit(
        studies,
        center=False,
        shared_rank=4,
        specific_ranks=[2, 1, 2],
        solver=solver,
        draws=0,
        calibration="none",
        **FIXED,
    )
    dense = dense_fit(studies, 4, [2, 1, 2], center=False)
    assert error_against(fit, dense) < ACCURACY[solver]
    np.testing.assert_allclose(
        fit["estimates/noise_variance"], dense.squares / dense.dof, rtol=1e-2
    )


@shapes
@solvers
def test_a_gene_with_almost_no_noise_keeps_its_noise_variance(shape, solver):
    studies = small_studies(**shape)
    for y in studies:
        y[:, 0] *= 3000
    fit = bd.fit(
        studies,
        shared_rank=3,
        specific_ranks=[2, 1, 2],
        solver=solver,
        draws=0,
        calibration="none",
        **FIXED,
        tolerance=1e-6,
    )
    dense = dense_fit(studies, 3, [2, 1, 2])
    np.testing.assert_allclose(
        fit["estimates/noise_variance"], dense.squares / dense.dof, rtol=1e-2
    )


@shapes
@solvers
def test_jic_and_the_scores(shape, solver):
    studies = small_studies(**shape)
    fit, dense = bd.fit(studies, solver=solver, draws=0), dense_fit(studies)
    for found, expected in zip(fit["diagnostics/jic"].values, dense.jic, strict=True):
        upto = len(expected) if solver == "exact" else np.argmin(expected) + 1
        np.testing.assert_allclose(found[:upto], expected[:upto], rtol=1e-5)
        assert np.isnan(found[len(expected) :]).all()
    shared, specific = by_study(fit, "shared_scores"), by_study(fit, "specific_scores")
    stacked = np.vstack(shared)
    np.testing.assert_allclose(stacked.T @ stacked / len(stacked), np.eye(3), atol=1e-5)
    for m, f in zip(shared, specific, strict=True):
        np.testing.assert_allclose(m.T @ f / len(m), 0, atol=1e-5)


@shapes
def test_order_and_sign_do_not_depend_on_the_solver(shape):
    studies = small_studies(**shape)
    exact, randomized = (bd.fit(studies, solver=each, draws=0) for each in ("exact", "randomized"))
    for found, expected in zip(loadings_of(randomized), loadings_of(exact), strict=True):
        np.testing.assert_allclose(found, expected, atol=5e-3)
        assert (np.diff((expected**2).sum(0)) < 0).all()


@pytest.mark.slow
@given(
    shape=st.sampled_from([WIDE, TALL]),
    kind=st.sampled_from(["zarr", "dask", "mixed"]),
    solver=st.sampled_from(["exact", "randomized"]),
    slicings=st.lists(st.tuples(st.integers(1, 4), st.integers(1, 9)), min_size=3, max_size=3),
)
def test_any_chunking(shape, kind, solver, slicings):
    studies, chunked = small_studies(**shape), []
    for study, (y, pieces) in enumerate(zip(studies, slicings, strict=True)):
        pieces = pieces if shape is WIDE else pieces[::-1]
        chunks = tuple(-(-size // count) for size, count in zip(y.shape, pieces, strict=True))
        as_zarr = zarr.create_array(MemoryStore(), data=y, chunks=chunks)
        kinds = [as_zarr, da.from_array(y, chunks) + 0, y]
        chunked.append(kinds[{"zarr": 0, "dask": 1, "mixed": study}[kind]])
    with pytest.MonkeyPatch.context() as patch:
        set_sizes(patch, slab_budgets=[100_000])
        fit = bd.fit(chunked, solver=solver, draws=0)
    assert error_against(fit, dense_fit(studies)) < ACCURACY[solver]


def test_chunks_across_the_slabs_are_read_once_and_leave_no_copy(tmp_path, small_slabs):
    studies, sizes = small_studies(**WIDE), []
    arrays = [
        zarr.create_array(
            CountingStore(MemoryStore(), sizes), data=y, chunks=(10, 700), compressors=None
        )
        for y in studies
    ]
    sizes.clear()
    assert bd.plan(arrays).scratch_size == sum(y.nbytes for y in studies)
    fit = bd.fit(arrays, tmp_path / "fit.zarr", draws=0)
    assert error_against(fit, dense_fit(studies)) < ACCURACY["exact"]
    assert sum(sizes) == sum(y.nbytes for y in studies)
    assert not (tmp_path / "fit.zarr" / "_work").exists()


@pytest.mark.parametrize(
    ("shape", "solver", "most"),
    [
        ({"samples": 200, "genes": 20_000}, "randomized", 6),
        ({"samples": 200, "genes": 20_000}, "exact", 3),
        ({"samples": 10_000, "genes": 400}, "randomized", 7),
        ({"samples": 10_000, "genes": 400}, "exact", 3),
    ],
)
@pytest.mark.slow
def test_reads_counted_at_the_store(tmp_path, monkeypatch, shape, solver, most):
    set_sizes(monkeypatch, panel_bytes=1_500_000)
    store = CountingStore(LocalStore(stored_simulation(tmp_path / "studies.zarr", **shape)))
    fit = bd.fit(store, tmp_path / "fit.zarr", solver=solver, draws=2, **FIXED)
    assert ranks_of(fit) == (3, [2, 2, 2])
    # Tall data are read once more for their sketches, and one slab of wide data for their keys.
    assert 1 < sum(store.sizes) / (12 * shape["samples"] * shape["genes"]) <= most + 0.05


def test_a_solver_that_does_not_converge_says_so():
    noise = np.random.default_rng(0).normal(size=(2, 200, 600))
    with pytest.warns(bd.BlastWarning, match="not converged after 2 sweeps.*solver='exact'"):
        fit = bd.fit(
            noise, shared_rank=3, specific_ranks=3, solver="randomized", max_sweeps=2, draws=0
        )
    assert not fit["diagnostics/solver_converged"]
    assert fit["diagnostics/solver_change"][-1] > 5e-4
    assert "not converged" in fit.attrs["warnings"][0]


@pytest.mark.parametrize(
    ("samples", "genes", "solver"),
    [
        ([500] * 5, 5000, "exact"),
        ([100] * 50, 20_000, "randomized"),
        ([1000] * 5, 400_000, "randomized"),
        ([200_000] * 3, 20_000, "randomized"),
    ],
)
def test_auto_picks_by_cost(samples, genes, solver):
    assert bd.plan(bd.simulate(samples=samples, genes=genes).studies, draws=0).solver == solver


@pytest.mark.slow
@shapes
def test_singular_vectors_found_in_tasks_are_those_of_the_driver(shape, client, monkeypatch):
    # The search is then widened, for which more vectors are needed.
    set_sizes(monkeypatch, first_rank_limit=3)
    studies = small_studies(**shape)
    expected = bd.fit(studies, solver="exact", draws=0)
    set_sizes(monkeypatch, smallest_sent_gram=0)
    monkeypatch.setattr("blast_dask.blast.mathematics.compressed.leading_eigenpairs", None)
    assert_identical(bd.fit(studies, solver="exact", draws=0), expected)
