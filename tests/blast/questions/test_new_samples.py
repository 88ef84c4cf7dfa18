import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from support.fits import small_studies
from support.gaussian import DenseGaussian

import blast_dask as bd

GENES = np.array([f"g{number}" for number in range(40)], object)
TARGETS = [31, 2, 17]


def frames():
    arrays = small_studies([60, 50, 70], len(GENES))
    units = np.linspace(0.5, 4, len(GENES))
    pairs = zip("abc", arrays, (5, -3, 20), strict=True)
    return {name: pd.DataFrame(y * units + shift, columns=GENES) for name, y, shift in pairs}


def fitted(store=None, **keywords):
    training = {name: frame[8:] for name, frame in frames().items()}
    ranks = {"shared_rank": 3, "specific_ranks": [2, 1, 2], "draws": 0}
    return bd.fit(training, store, **ranks | keywords)


@pytest.fixture(scope="module")
def fit():
    return fitted(scale=True, noise="per-study")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("prediction") / "fit.zarr", scale=True)


@pytest.fixture
def new():
    return frames()["b"][:8].copy()


def assert_dense(fit, data, study, values, dense=None, **keywords):
    """`values` are the data in the fit's order, with NaN for what is not observed."""
    dense, close = dense or DenseGaussian(fit, study), {"rtol": 1e-9, "atol": 1e-9}
    found = bd.log_likelihood(fit, data, study, **keywords)
    np.testing.assert_allclose(found, [dense.log_likelihood(row) for row in values], **close)
    scores = bd.project(fit, data, study, **keywords).compute()
    found = np.hstack([scores["shared_scores"], scores["specific_scores"]])
    np.testing.assert_allclose(found, [dense.scores(row) for row in values], **close)
    predicted = bd.predict(fit, data, study, GENES[TARGETS], **keywords).compute()
    found = predicted[["estimate", "lower", "upper"]].to_dataarray().transpose("obs", ...)
    np.testing.assert_allclose(found, [dense.predict(row, TARGETS) for row in values], **close)
    assert list(predicted["gene"].values) == list(GENES[TARGETS])


@pytest.mark.parametrize("noise", ["pooled", "per-study"])
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("scale", [True, False])
def test_matches_dense_formulas(new, noise, center, scale):
    assert_dense(fitted(noise=noise, center=center, scale=scale), new, "b", new.to_numpy())


@pytest.mark.parametrize(("shared", "specific"), [(0, 2), (2, 0), (0, 0)])
def test_ranks_of_zero(new, tmp_path, shared, specific):
    fit = fitted(tmp_path / "fit.zarr", shared_rank=shared, specific_ranks=specific)
    new.iloc[1, 5] = np.nan
    assert_dense(fit, new, "b", new.to_numpy())


@pytest.mark.parametrize("which", ["fit", "stored"])
@pytest.mark.parametrize("chunks", [None, (3, 2)])
def test_genes_shuffled_absent_extra_and_missing(request, new, which, chunks):
    new.iloc[0, [1, 20]] = new.iloc[6, 9] = np.nan
    absent = ["g2", "g11", "g39"]
    data = new.drop(columns=absent).sample(frac=1, axis=1, random_state=0)
    for number in range(5):
        data.insert(4, f"other{number}", np.inf)
    data = xr.DataArray(data, dims=("obs", "gene"))
    new[absent] = np.nan
    data = data if chunks is None else data.chunk(dict(zip(data.dims, chunks, strict=True)))
    assert_dense(request.getfixturevalue(which), data, "b", new.to_numpy())


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.to_numpy(),
        lambda frame: scipy.sparse.csr_matrix(frame.to_numpy()),
        lambda frame: zarr.array(frame.to_numpy(), chunks=(5, 16)),
        lambda frame: xr.DataArray(frame.T, dims=("gene", "obs")),
        lambda frame: {"a": frame + 1, "b": frame},
    ],
)
def test_kinds_of_data(fit, new, convert):
    assert_dense(fit, convert(new), "b", new.to_numpy())


def test_one_sample(fit, new):
    assert_dense(fit, new.iloc[3], "b", new.to_numpy()[3:4])


def test_sample_with_nothing_observed_keeps_the_prior(fit, new):
    new.iloc[0] = np.nan
    assert not bd.project(fit, new, "b")["shared_scores"][0].any()
    assert bd.log_likelihood(fit, new, "b")[0] == 0


@pytest.mark.filterwarnings("ignore:.*far from the training data")
def test_unseen_study_has_shared_factors_and_average_moments(fit, new):
    training = [frame[8:] for frame in frames().values()]
    sizes = [len(frame) for frame in training]
    center = pd.concat(training).mean().to_numpy()
    scale = np.sqrt(np.average([frame.var() for frame in training], 0, sizes))
    assert_dense(fit, new, None, new.to_numpy(), DenseGaussian(fit, None, center, scale))


@pytest.mark.parametrize("study", ["b", None])
def test_own_center_and_scale(stored, new, study):
    new = 3 * new + 100
    new.iloc[2, 7] = np.nan
    dense = DenseGaussian(stored, study, new.mean().to_numpy(), new.std().to_numpy())
    assert_dense(stored, new.iloc[:, ::-1], study, new.to_numpy(), dense, standardize="own")


def test_level(fit, new):
    found = bd.predict(fit, new, "b", "g2", level=0.5)["upper"][0]
    np.testing.assert_allclose(found, DenseGaussian(fit, "b").predict(new.values[0], [2], 0.5)[2])


def test_lazy_data_give_lazy_results_without_a_compute(stored, new):
    def refuse(*_, **__):
        raise AssertionError("computed")

    data = da.from_array(new.to_numpy(), (4, 10))
    with dask.config.set(scheduler=refuse):
        assert bd.project(stored, data, "b").chunks
        assert bd.predict(stored, data, "b", GENES[:5]).chunks
        assert bd.log_likelihood(stored, data, "b").chunks
    assert not bd.project(stored, new, "b").chunks


@pytest.mark.slow
def test_on_a_cluster(client, stored, new):
    assert_dense(stored, da.from_array(new.to_numpy(), (8, 20)), "b", new.to_numpy())
    studies = bd.simulate(studies=2, samples=40, genes=300, shared_rank=2, specific_ranks=1).studies
    train, test = bd.split(studies.chunk(gene=150))
    ranks = bd.select_ranks(train, max_rank=6)
    fit = bd.fit(train, draws=0, **ranks)
    found = bd.evaluate(fit, test)
    with dask.config.set(scheduler="threads"):
        xr.testing.assert_allclose(found, bd.evaluate(fit, test))
        assert dict(ranks) == dict(bd.select_ranks(train, max_rank=6))


def test_raw_count_files_prepared_like_the_fit(tmp_path):
    random = np.random.default_rng(0)
    counts = {
        name: pd.DataFrame(random.poisson(30 * np.exp(y / 5)), columns=GENES).rename("s{}".format)
        for name, y in zip("abc", small_studies([60, 50, 70], len(GENES)), strict=True)
    }
    studies = bd.prepare(counts, None, counts=True, top_genes=30)
    fit = bd.fit(bd.split(studies)[0], shared_rank=3, specific_ranks=1, draws=0)
    counts["b"].iloc[:4, ::-1].T.to_csv(tmp_path / "new.tsv", sep="\t")
    found = bd.project(fit, bd.prepare(tmp_path / "new.tsv", None, like=fit), "b")
    trained = studies["b/expression"].to_pandas()
    xr.testing.assert_allclose(found, bd.project(fit, trained[:4], "b"), atol=1e-4)
    with pytest.raises(bd.BlastError, match="like=fit"):
        bd.project(fit, tmp_path / "new.tsv", "b")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, new: bd.project(fit, new, "B"), "no study 'B'.*study=None"),
        (lambda fit, new: bd.project(fit, new.to_numpy().T, "b"), "8 unlabelled columns"),
        (lambda fit, new: bd.project(fit, new.add_prefix("x"), "b"), "has none of the .* genes"),
        (lambda fit, new: bd.project(fit, new.assign(g3=-np.inf), "b"), "infinite value in row 0"),
        (lambda fit, new: bd.project(fit, new[:0], "b"), "no samples"),
        (lambda fit, new: bd.project(fit, new[:1], "b", standardize="own"), "several samples"),
        (lambda fit, new: bd.project(fit, new, "b", standardize=True), "not an option"),
        (lambda fit, new: bd.project(fit, {"a": new, "c": new}, "b"), "a single study"),
        (lambda fit, new: bd.predict(fit, new, "b", ["nope"]), "no gene 'nope'"),
        (lambda fit, new: bd.predict(fit, new, "b", GENES), "nothing to predict them from"),
        (lambda fit, new: bd.predict(fit, new, "b", "g1", level=95), "between 0 and 1"),
        (lambda fit, new: bd.evaluate(fit, {"z": new}), "no study 'z'"),
        (lambda fit, new: bd.evaluate(fit, {"b": new[["g1"]]}), "too few"),
    ],
)
def test_bad_input(fit, new, call, message):
    with pytest.raises(bd.BlastError, match=message):
        call(fit, new)


def test_data_far_from_the_training_means_are_warned_of():
    random = np.random.default_rng(0)
    loadings, platform = random.normal(size=(2, 2, 80))
    *training, new = random.normal(size=(3, 50, 2)) @ loadings + random.normal(size=(3, 50, 80))
    fit = bd.fit(training, shared_rank=2, specific_ranks=0, draws=0)
    for usual in (new, new[0]):
        bd.project(fit, usual, None)
    with pytest.warns(bd.BlastWarning, match="far from the training data.*standardize='own'"):
        bd.project(fit, new + 4 * platform[0], None)
    bd.project(fit, new + 4 * platform[0], None, standardize="own")
