import numpy as np
import pytest
import zarr
from scipy.stats import multivariate_normal
from support.fits import TALL, WIDE, CountingStore, ranks_of, small_studies, stored_simulation
from zarr.storage import LocalStore

import blast_dask as bd
from blast_dask.blast.mathematics import rank_search
from blast_dask.blast.mathematics.rank_search import held_out_folds
from blast_dask.cli.main import main

pytestmark = pytest.mark.slow

SHAPES = pytest.mark.parametrize("shape", [WIDE, TALL], ids=["wide", "tall"])


@SHAPES
def test_recovers_true_ranks(shape):
    studies = small_studies(**shape, specific_ranks=(4, 0, 2))
    ranks = bd.select_ranks(studies)
    assert dict(ranks) == {
        "shared_rank": 3,
        "specific_ranks": {"study_1": 4, "study_2": 0, "study_3": 2},
    }
    assert ranks_of(bd.fit(studies, draws=0, **ranks)) == (3, [4, 0, 2])
    assert ranks.candidates["jic"].sum() == 1
    assert repr(ranks).startswith("shared_rank=3, specific_ranks={'study_1': 4")


def assert_scored_as_a_real_fit(studies, row, **options):
    """Fit the training samples of the search's one fold, and score the others."""
    noise = bd.fit(studies, draws=0, tau=0.2, **options).attrs["settings"]["noise"]
    options["noise"] = noise
    held = held_out_folds([len(y) for y in studies], seed=0)
    ranks = {"shared_rank": row.shared_rank, "specific_ranks": row.specific_ranks}
    fit = bd.fit(
        [y[own != 0] for y, own in zip(studies, held, strict=True)], draws=0, **ranks, **options
    )
    scores = []
    for y, own, node in zip(studies, held, fit["estimates"].children.values(), strict=True):
        loadings = np.hstack([fit["estimates/shared_loadings"], node["specific_loadings"]])
        covariance = loadings @ loadings.T + np.diag(node["noise_variance"])
        covariance *= np.outer(node["scale"], node["scale"])
        covariance *= 1 + options.get("center", True) / np.sum(own != 0)
        scores += list(multivariate_normal(node["center"], covariance).logpdf(y[own == 0]))
    # The search does not weigh studies by their own noise when it estimates loadings.
    assert row.log_likelihood == pytest.approx(
        np.mean(scores), rel=1e-3 if noise == "per-study" else 1e-4
    )


@SHAPES
@pytest.mark.parametrize("options", [{"scale": True}, {"center": False, "weights": "size"}])
def test_table_holds_the_likelihoods_of_real_fits(monkeypatch, shape, options):
    monkeypatch.setattr(rank_search, "fold_count", lambda _: 1)
    studies = [3 * y.astype(float) + 0.1 for y in small_studies(**shape)]
    options = {"scale": False, "prior_variance": 1} | options
    table = bd.select_ranks(studies, max_rank=9, **options).candidates
    for row in table.iloc[[0, -1]].itertuples():
        assert_scored_as_a_real_fit(studies, row, **options)
    jic = table[table["jic"]].iloc[0]
    by_jic = bd.fit(studies, draws=0, max_rank=9, tau=0.2, **options)
    assert ranks_of(by_jic) == (jic["shared_rank"], list(jic["specific_ranks"]))


@pytest.mark.parametrize(("samples", "genes"), [(150, 1000), (1000, 100)], ids=["wide", "tall"])
def test_reads_the_data_once(tmp_path, samples, genes):
    store = CountingStore(LocalStore(stored_simulation(tmp_path, samples=samples, genes=genes)))
    assert bd.select_ranks(store, max_rank=12)["shared_rank"] == 3
    assert 0 < sum(store.sizes) < 1.01 * 3 * samples * genes * 4


def test_search_finds_ranks_between_the_steps_of_its_grid():
    ranks = bd.select_ranks(small_studies([150] * 3, 400, 21, (13, 2, 0)))
    assert (ranks["shared_rank"], list(ranks["specific_ranks"].values())) == (21, [13, 2, 0])


def test_one_study_has_only_shared_factors():
    ranks = bd.select_ranks(small_studies(**WIDE)[:1], max_rank=10)
    assert dict(ranks) == {"shared_rank": 5, "specific_ranks": {"study_1": 0}}


def test_warns_at_max_rank():
    with pytest.warns(bd.BlastWarning, match="Raise max_rank"):
        bd.select_ranks(small_studies(**WIDE), max_rank=4)


def test_some_study_must_have_a_sample_to_spare():
    with pytest.raises(bd.BlastError, match="needs a study with 3 samples"):
        bd.select_ranks(small_studies([2, 2, 2], 200))


@SHAPES
@pytest.mark.parametrize("part", [0, 1], ids=["training", "held out"])
def test_names_a_missing_value(shape, part):
    studies = small_studies(**shape)
    row = int(bd.split(studies)[part]["study_2"]["obs"].values[3])
    studies[1][row, 70] = np.nan
    with pytest.raises(bd.BlastError, match=f"'study_2'.*sample '{row}', gene '70'"):
        bd.select_ranks(studies, max_rank=6)


def test_command_line(tmp_path, capsys):
    path = stored_simulation(tmp_path / "s", samples=100, genes=300)
    options = ["--select-ranks", "--max-rank", "10", "--draws", "0"]
    assert not main(["fit", str(path), "-o", str(tmp_path / "fit"), *options])
    assert "held-out log-likelihood" in capsys.readouterr().out
    assert ranks_of(bd.open_fit(tmp_path / "fit")) == (3, [2, 2, 2])


@pytest.mark.parametrize(
    ("samples", "genes", "scale"), [(60, 330, True), (200, 80, False)], ids=["wide", "tall"]
)
def test_many_studies_are_scored_as_real_fits_are(monkeypatch, tmp_path, samples, genes, scale):
    monkeypatch.setattr(rank_search, "fold_count", lambda _: 1)
    specific, options = [2, 1, 0] * 5, {"scale": scale, "prior_variance": 1}
    studies = [y + 1 for y in small_studies([samples] * 15, genes, specific_ranks=specific)]
    stored = [zarr.create_array(tmp_path / str(i), data=y) for i, y in enumerate(studies)]
    ranks = bd.select_ranks(stored, max_rank=10, **options)
    assert (ranks["shared_rank"], list(ranks["specific_ranks"].values())) == (3, specific)
    assert_scored_as_a_real_fit(studies, ranks.candidates.iloc[0], **options)


def test_many_studies_reveal_a_factor_too_weak_for_any_one():
    random = np.random.default_rng(0)
    loadings = random.normal(size=(3, 100)) * np.array([[1], [1], [0.09]])
    studies = random.normal(size=(30, 100, 3)) @ loadings + random.normal(size=(30, 100, 100))
    ranks = bd.select_ranks(list(studies), solver="randomized", max_rank=8)
    table = ranks.candidates
    assert (table["shared_rank"][table["jic"]].item(), ranks["shared_rank"]) == (2, 3)
