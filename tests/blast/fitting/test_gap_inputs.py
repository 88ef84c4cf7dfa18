"""Odd and bad input to fits with gaps or covariates, and such fits when they are interrupted."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from support.dense import dense_fit
from support.faults import interrupted, stages_run
from support.fits import assert_identical, by_study, gram_error, ranks_of, variables_of
from support.gaps import COVARIATES, RANKS, cleaned, gappy_studies, use_small_slabs

import blast_dask as bd
from blast_dask.cli.main import main
from blast_dask.randomness.streams import GeneStreams

COMPLETE = {"absent": 0, "scattered": (0, 0, 0)}
WIDE, TALL = ([30, 40, 35], 320), ([310, 200, 160], 70)
both_shapes = pytest.mark.parametrize("shape", [WIDE, TALL], ids=["wide", "tall"])


def fitted(studies, store=None, **keywords):
    return bd.fit(studies, store, **RANKS | {"missing": "keep", "draws": 0} | keywords)


def with_column(study, name, values):
    return study.assign_coords({name: ("obs", np.resize(values, len(study)))})


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda b: with_column(b, "age", [1, 2, np.nan]), {}, "'b'.*'age' for sample 'b2', 'b5'"),
        (
            lambda b: with_column(b, "site", ["x", "", "NA"]),
            {},
            "'b'.*'site' for sample 'b1', 'b2'",
        ),
        (lambda b: b.drop_vars("site"), {}, "'b' has no sample metadata 'site'.*It has 'age'"),
        (lambda b: with_column(b, "site", b["obs"]), {}, "'site' is text with 40 different values"),
        (lambda b: with_column(b, "site", list("xyz"))[:5], {}, "5 samples, too few for its 3"),
        (lambda b: b[:8], {"specific_ranks": 4}, "'b' has .* allow 3 factors at most"),
        (lambda b: b, {"center": False}, "need center=True"),
        (lambda b: b, {"covariates": np.arange(40)}, "takes names of sample metadata"),
        (lambda b: b, {"missing": "mean"}, "missing='mean' is not an option"),
    ],
)
def test_covariates_that_cannot_be_used(change, keywords, message):
    studies = gappy_studies(*WIDE, **COMPLETE)
    with pytest.raises(bd.BlastError, match=message):
        fitted(studies | {"b": change(studies["b"])}, **{"covariates": COVARIATES} | keywords)


def test_constant_and_aliased_covariates_are_dropped_and_reported():
    studies = gappy_studies(*WIDE, **COMPLETE)
    studies = {name: s.assign_coords(months=12 * s["age"] + 1) for name, s in studies.items()}
    studies["b"] = with_column(with_column(studies["b"], "site", "x"), "age", 0.1)
    message = "'age' in study 'b'; 'months' in study 'a', 'c'; 'site' in study 'b'"
    with pytest.warns(bd.BlastWarning, match=message):
        fit = fitted(studies, covariates=[*COVARIATES, "months"])
    assert message in fit.attrs["warnings"][0]
    assert fit["estimates/b/covariate"].values.tolist() == ["months"]


@pytest.mark.slow
def test_numbers_that_stand_for_categories_stay_categories(tmp_path):
    studies = gappy_studies(*WIDE, **COMPLETE)
    for name, study in studies.items():
        studies[name] = with_column(study, "measured", [10, 2, 1])
        studies[name]["measured"].attrs["categorical"] = True
    fit = fitted(studies, tmp_path / "fit", covariates="measured")
    assert fit["estimates/a/covariate"].values.tolist() == ["measured=2", "measured=10"]
    copy = bd.sample(fit, tmp_path / "copy", draws=1)
    assert copy["estimates/a/obs_measured"].attrs["categorical"]
    assert fitted(studies)["estimates/a/measured"].attrs["categorical"]
    plain = fitted(studies, tmp_path / "plain")
    assert plain.attrs["format_version"] == 1
    assert plain["estimates/a"].coords["measured"].dims == ("obs",)


@both_shapes
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("row", [0, 23])
def test_a_bad_value_is_named_whatever_is_done_to_the_block(monkeypatch, shape, value, row):
    use_small_slabs(monkeypatch)
    studies = gappy_studies(*shape, **{} if value == np.inf else COMPLETE)
    lacking = sum(study.isnull().all("obs").to_numpy() for study in studies.values())
    has = studies["c"].notnull().any("obs").to_numpy()
    for gene in {
        np.flatnonzero(has & (lacking == count))[-1] for count in {0, min(1, max(lacking))}
    }:
        bad = studies | {"c": studies["c"].copy()}
        bad["c"][row, gene] = value
        with pytest.raises(
            bd.BlastError, match=f"'c' has the value {value} at .*'c{row}'.*'g{gene}'"
        ):
            fitted(bad, covariates="age", missing="keep" if value == np.inf else "error")


@both_shapes
@pytest.mark.parametrize("keywords", [{}, {"noise": "per-study", "whiten": True}])
def test_genes_with_next_to_nothing_in_them(shape, keywords):
    studies = gappy_studies(*shape, absent=0, scattered=(0.1, 0.1, 0))
    for name, study in studies.items():
        study[:, 0] = 0 * study[:, 0] + 1000.1
        study[:, 1] = 3 * study["age"]
        study[:, 2] = np.where((study["obs"] == "a0"), 5, np.nan)
        study[:, 3] = study[:, 3].where((study["site"] != "x") | (name != "a"))
        study[:, 4] = np.nan
    with pytest.warns(bd.BlastWarning, match="1 gene.*no value in any.*'g4'"):
        fit = fitted(studies, covariates=COVARIATES, scale=True, draws=20, **keywords)
    node, loadings = fit["estimates/a"], fit["estimates/shared_loadings"]
    np.testing.assert_allclose(loadings[:3], 0, atol=1e-6)
    np.testing.assert_allclose(node["covariate_effects"][1], [3, 0, 0], atol=1e-4)
    # With one value nothing can be told, and without the baseline no site can.
    assert node["covariate_effects"][2:4].isnull().values.tolist() == [
        [True] * 3,
        [False, True, True],
    ]
    for path in (
        "posterior/shared_loadings",
        "posterior/a/specific_loadings",
        "estimates/a/center",
    ):
        assert np.isfinite(fit[path]).all()
    spread = fit["posterior/shared_loadings"][0].std("draw").mean("shared_factor")
    assert spread[2] > 3 * spread[5:].max()


@pytest.mark.slow
def test_too_few_common_genes_name_the_study_to_leave_out(tmp_path):
    studies = gappy_studies(*WIDE, **COMPLETE)
    studies = {"a": studies["a"][:, :300], "b": studies["b"][:, 290:], "c": studies["c"][:, 50:]}
    prepared = bd.prepare(studies, tmp_path, min_studies=1)
    with pytest.raises(bd.BlastError, match=r"Only 10 of the 320 .* Without study 'b' .* 250"):
        bd.fit(prepared)
    fit = bd.fit(prepared.drop_nodes(["b"]), draws=0, shared_rank=3, specific_ranks=2)
    expected = fitted(
        {name: studies[name].reindex(gene=fit["gene"].values) for name in "ac"}, specific_ranks=2
    )
    assert gram_error(*(f["estimates/shared_loadings"] for f in (fit, expected))) < 1e-5
    assert fit.attrs["gaps"]["c"] == {"absent_genes": 50, "missing_values": 0}


def test_a_lost_chunk_is_not_taken_for_a_gap(tmp_path):
    bd.prepare(gappy_studies(*WIDE), tmp_path, min_studies=1, missing="keep")
    max((tmp_path / "c/expression/c/0").iterdir(), key=lambda path: int(path.name)).unlink()
    with pytest.raises(bd.StoreError, match="this chunk is lost"):
        fitted(tmp_path)


@both_shapes
@pytest.mark.slow
def test_ranks_are_found_despite_gaps_and_covariates(shape):
    studies = gappy_studies(np.add(shape[0], 40), 2 * shape[1], effect=2, scattered=(0.2, 0.2, 0.2))
    keywords = {"covariates": COVARIATES, "missing": "keep"}
    assert ranks_of(bd.fit(studies, draws=0, **keywords)) == (3, [2, 1, 2])
    chosen = bd.select_ranks(studies, max_rank=8, **keywords)
    assert dict(chosen) == {"shared_rank": 3, "specific_ranks": {"a": 2, "b": 1, "c": 2}}
    assert "140 genes" in str(bd.plan(studies, **keywords)) or shape is WIDE


@both_shapes
@pytest.mark.slow
def test_many_studies_are_cleaned_too(shape):
    whole = gappy_studies(
        np.multiply(shape[0], 6 if shape is WIDE else 2),
        3 * shape[1] if shape is WIDE else 40,
        effect=2,
        absent=0.05,
    )
    studies = {f"{name}{at}": s[at::6] for name, s in whole.items() for at in range(6)}
    fit = fitted(studies, specific_ranks=0, covariates="age", solver="randomized")
    dense = dense_fit(cleaned(studies, ["age"]), 3, [0] * 18)
    found = np.vstack(by_study(fit, "shared_scores"))
    assert gram_error(found, np.vstack(dense.ms) * np.sqrt(1 - 18 / len(found))) < 5e-3


@both_shapes
@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.slow
def test_an_interrupted_fit_goes_on_unless_any_gene_changed(tmp_path, monkeypatch, shape, changed):
    use_small_slabs(monkeypatch)
    studies, keywords = gappy_studies(*shape), {"covariates": "age", "draws": 4}
    interrupted("Sampling", lambda: fitted(studies, tmp_path, **keywords), task=1)
    if changed:
        studies["a"][:, studies["b"].isnull().all("obs")] *= 2
        with pytest.raises(bd.StoreError, match="unfinished run with other data"):
            fitted(studies, tmp_path, **keywords)
        return
    with stages_run() as tasks:
        resumed = fitted(studies, tmp_path, **keywords)
    assert "Sampling" in tasks
    assert not tasks.keys() & {"Gram matrix", "Gram matrices", "Estimates"}
    assert_identical(resumed, fitted(studies, **keywords))


@pytest.mark.slow
@both_shapes
def test_a_cluster_and_lazy_arrays_give_the_same(tmp_path, request, shape):
    studies, keywords = gappy_studies(*shape), {"covariates": COVARIATES, "draws": 4}
    expected = fitted(studies, **keywords)
    corrected = bd.correct(studies, fit=expected, keep="site", missing="keep")
    values = bd.reconstruct(expected, "a").compute()
    request.getfixturevalue("client")
    lazy = {name: study.chunk(obs=200, gene=200) for name, study in studies.items()}
    for store in (None, tmp_path / "fit"):
        fit = fitted(lazy, store, **keywords)
        found = variables_of(fit)
        for path, each in variables_of(expected).items():
            # A sketch is mixed by a key that comes from the first slab, and so from the chunks.
            if "sketch" not in path and "misfit" not in path:
                np.testing.assert_allclose(found[path], each, rtol=1e-3, atol=2e-3, err_msg=path)
    xr.testing.assert_allclose(bd.reconstruct(fit, "a").compute(), values, atol=1e-3)
    found = bd.correct(lazy, tmp_path / "corrected", fit=fit, keep="site", missing="keep")
    np.testing.assert_allclose(found["c/expression"], corrected["c/expression"], atol=1e-3)


@pytest.mark.slow
def test_the_command_takes_covariates_and_says_what_is_missing(tmp_path, capsys):
    bd.prepare(gappy_studies(*WIDE), tmp_path / "in", min_studies=1, missing="keep")
    arguments = ["-o", str(tmp_path / "fit"), "--draws", "0", "--covariates", *COVARIATES]
    assert main(["fit", str(tmp_path / "in"), *arguments]) == 0
    printed = capsys.readouterr().out
    assert "adjusted for age and site" in printed
    assert "absent genes  missing values" in printed


def test_warnings_of_the_data_are_given_once_and_kept():
    studies = gappy_studies(*WIDE, **COMPLETE)
    studies["b"] = 30 * studies["b"]
    with pytest.warns(bd.BlastWarning, match="different scales.*in 'b'"):
        plain = fitted(studies, scale=False)
    prepared = bd.prepare(studies, None)
    assert fitted(prepared, scale=False).attrs["warnings"] == plain.attrs["warnings"] != []
    assert fitted(prepared, scale=True).attrs["warnings"] == []
    assert fitted(prepared).attrs["warnings"] == []


def test_each_gene_draws_a_chi_square_of_its_own_degrees_of_freedom():
    dof = np.array([0.3, 1.5, 2, 3, 7.5, 1e6])
    values = GeneStreams(0, np.arange(6)).chi_square_by_gene(dof, 20_000)
    for column, each in zip(values.T, dof, strict=True):
        assert scipy.stats.kstest(column, "chi2", (each,)).pvalue > 1e-3
    alone = GeneStreams(0, np.array([3])).chi_square_by_gene(dof[3:4], 20_000)
    np.testing.assert_allclose(alone[:, 0], values[:, 3], rtol=1e-12)
