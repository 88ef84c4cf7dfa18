import numpy as np
import pytest
import zarr
from support.fits import TALL, WIDE, CountingStore, ranks_of, small_studies, stored_simulation
from support.sizes import set_sizes
from zarr.storage import LocalStore

import blast_dask as bd
from blast_dask.blast.mathematics.rank_search import Candidate, search, thrifty_search
from blast_dask.cli.main import main

pytestmark = pytest.mark.slow

SHAPES = pytest.mark.parametrize("shape", [WIDE, TALL], ids=["wide", "tall"])
SOLVERS = pytest.mark.parametrize("solver", ["exact", "randomized"])


@SHAPES
@SOLVERS
def test_recovers_true_ranks(shape, solver):
    studies = small_studies(**shape, specific_ranks=(4, 0, 2))
    ranks = bd.select_ranks(studies, solver=solver)
    assert dict(ranks) == {
        "shared_rank": 3,
        "specific_ranks": {"study_1": 4, "study_2": 0, "study_3": 2},
    }
    assert ranks_of(bd.fit(studies, draws=0, **ranks)) == (3, [4, 0, 2])
    assert ranks.candidates["jic"].sum() == 1
    assert repr(ranks).startswith("shared_rank=3, specific_ranks={'study_1': 4")


@SHAPES
@pytest.mark.parametrize("search_genes", [10_000, 60])
@pytest.mark.parametrize("options", [{"scale": True}, {"center": False, "weights": "size"}])
def test_table_holds_the_likelihoods_of_real_fits(monkeypatch, shape, search_genes, options):
    set_sizes(monkeypatch, rank_search_genes=search_genes, spare_directions=100)
    studies = [3 * y.astype(float) + 0.1 for y in small_studies(**shape)]
    table = bd.select_ranks(studies, max_rank=9, **options).candidates
    train, test = bd.split(studies)
    for row in table.iloc[[0, -1]].itertuples():
        ranks = {"shared_rank": row.shared_rank, "specific_ranks": row.specific_ranks}
        found = bd.evaluate(bd.fit(train, draws=0, **ranks, **options), test).sum()
        assert row.log_likelihood == pytest.approx(found["log_likelihood"] / found["samples"])
    jic = table[table["jic"]].iloc[0]
    by_jic = bd.fit(train, draws=0, max_rank=9, **options)
    assert ranks_of(by_jic) == (jic["shared_rank"], list(jic["specific_ranks"]))


@pytest.mark.parametrize(("samples", "genes"), [(150, 1000), (1000, 100)], ids=["wide", "tall"])
@SOLVERS
def test_reads_at_most_as_much_as_two_fits(monkeypatch, tmp_path, samples, genes, solver):
    set_sizes(monkeypatch, rank_search_genes=genes // 2)
    path = stored_simulation(tmp_path / "s", samples=samples, genes=genes)
    fitting, selecting = (CountingStore(LocalStore(path)) for _ in range(2))
    bd.fit(fitting, draws=0, solver=solver)
    ranks = bd.select_ranks(selecting, solver=solver, max_rank=12)
    assert 0 < sum(selecting.sizes) <= 2 * sum(fitting.sizes)
    assert ranks["shared_rank"] == 3


@pytest.mark.parametrize("search", [search, thrifty_search])
def test_search_climbs_far_from_its_start(search):
    def score(candidate):
        totals = candidate.shared + np.array(candidate.specific)
        return -np.abs(totals - [30, 19, 44]) - abs(candidate.shared - 17)

    scores = search(score, Candidate(1, (2, 2, 2)), [50, 50, 40])
    assert max(scores, key=scores.get) == (17, (13, 2, 23))


def test_one_study_has_only_shared_factors():
    ranks = bd.select_ranks(small_studies(**WIDE)[:1], max_rank=10)
    assert dict(ranks) == {"shared_rank": 5, "specific_ranks": {"study_1": 0}}


def test_warns_at_max_rank():
    with pytest.warns(bd.BlastWarning, match="Raise max_rank"):
        bd.select_ranks(small_studies(**WIDE), max_rank=4)


def test_small_study_bounds_the_ranks():
    studies = small_studies([60, 5, 60], 200)
    with pytest.warns(bd.BlastWarning, match="'study_2' as many factors as"):
        ranks = bd.select_ranks(studies, max_rank=12)
    assert ranks["shared_rank"] + ranks["specific_ranks"]["study_2"] == 2
    with pytest.raises(bd.BlastError, match="'study_2' has 3 samples"):
        bd.select_ranks(small_studies([60, 3, 60], 200))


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
def test_many_studies_are_scored_as_real_fits_are(tmp_path, samples, genes, scale):
    specific = [2, 1, 0] * 6
    studies = [y + 1 for y in small_studies([samples] * 18, genes, specific_ranks=specific)]
    stored = [zarr.create_array(tmp_path / str(i), data=y) for i, y in enumerate(studies)]
    ranks = bd.select_ranks(stored, solver="randomized", scale=scale, max_rank=10)
    assert (ranks["shared_rank"], list(ranks["specific_ranks"].values())) == (3, specific)
    train, test = bd.split(studies)
    found = bd.evaluate(bd.fit(train, draws=0, scale=scale, **ranks), test).sum()
    expected = float(found["log_likelihood"] / found["samples"])
    assert ranks.candidates["log_likelihood"][0] == pytest.approx(expected, abs=0.01)


def test_many_studies_reveal_a_factor_too_weak_for_any_one():
    random = np.random.default_rng(0)
    loadings = random.normal(size=(3, 100)) * np.array([[1], [1], [0.09]])
    studies = random.normal(size=(30, 100, 3)) @ loadings + random.normal(size=(30, 100, 100))
    ranks = bd.select_ranks(list(studies), solver="randomized", max_rank=8)
    table = ranks.candidates
    assert (table["shared_rank"][table["jic"]].item(), ranks["shared_rank"]) == (2, 3)
