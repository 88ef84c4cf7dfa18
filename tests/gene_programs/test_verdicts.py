"""Verdicts that must not come from noise, from depth, or from too few samples."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.dense_programs import cross_fitted, matched
from support.sizes import set_sizes

import blast_dask as bd
from benchmarks import real_data, verdicts
from benchmarks.harness import Bench
from benchmarks.programs_accuracy import FOUR_HALLMARKS, find
from blast_dask.cli import main
from blast_dask.gene_programs.recurrence import recurs

GENES = [f"g{number}" for number in range(300)]


def planted(random, samples, loadings):
    scores = random.normal(size=(samples, len(loadings)))
    return scores @ loadings + random.normal(size=(samples, loadings.shape[1]))


def sparse_loadings(random, count, genes):
    return random.uniform(0.5, 1, (count, genes)) * (random.random((count, genes)) < 0.12)


def counts(random, samples, loadings=None):
    """Poisson draws from one profile, at depths that vary, and with any programs."""
    logs = np.random.default_rng(0).normal(size=len(GENES)) + random.normal(0, 0.7, (samples, 1))
    if loadings is not None:
        logs = logs + random.normal(size=(samples, len(loadings))) @ loadings
    return pd.DataFrame(random.poisson(np.exp(logs)), columns=GENES)


@pytest.mark.parametrize("samples", [60, 6000])
def test_noise_has_no_program_as_a_new_study_or_among_the_others(samples):
    random = np.random.default_rng(1)
    loadings = sparse_loadings(random, 5, 300)
    studies, noise = (
        [planted(random, 900, loadings) for _ in range(2)],
        random.normal(size=(samples, 300)),
    )
    new = bd.replicate(bd.programs(studies), noise)
    assert np.abs(new["agreement"]).max() < 0.25
    assert not (new["status"] == "active").any()
    status = bd.programs([*studies, noise])["status"].to_numpy() == "active"
    assert status.sum(axis=1).tolist() == [5, 5, 0]


@pytest.mark.parametrize("samples", [120, 700], ids=["wide", "tall"])
def test_the_agreement_of_counts_is_beside_their_depth(samples, monkeypatch):
    set_sizes(monkeypatch, slab_budgets=[100_000])
    random = np.random.default_rng(2)
    loadings = sparse_loadings(random, 2, 300)
    tables = {name: counts(random, samples, loadings) for name in "abc"}
    studies = verdicts.from_counts(tables)
    found = find({name: studies[name] for name in "ab"})
    root = np.sqrt(found["noise_variance"].to_numpy())
    y, whitened = (
        studies["c"]["expression"].to_pandas(),
        found["loadings"].to_numpy() / root[:, None],
    )
    y = ((y - y.mean()) / y.std()).to_numpy(float) / root
    expected = cross_fitted(
        y, whitened, 1 / root, whitened, tables["c"].sum(axis=1).to_numpy(), found["gene"]
    )
    np.testing.assert_allclose(bd.replicate(found, studies["c"])["agreement"], expected, atol=2e-3)


def test_depth_gets_a_caution_and_a_remedy_that_works():
    random = np.random.default_rng(3)
    loadings = sparse_loadings(random, 1, 300) * random.choice([-0.6, 0.6], 300)
    tables = {name: counts(random, 200, loadings) for name in "abc"}
    studies = verdicts.from_counts(tables)
    new = studies.pop("c")
    with pytest.warns(bd.BlastWarning, match="follow sequencing depth.*covariates='depth'"):
        found = bd.programs(studies)
    (deep,) = np.flatnonzero(found["caution"] == "depth")
    assert not (found["status"][:, deep] == "active").any()
    assert np.isfinite(found["loadings"]).all()
    depths = [np.log(tables[name].sum(axis=1)) for name in "ab"]
    scores = np.concatenate([found[f"studies/{name}/scores"][:, deep] for name in "ab"])
    expected = np.corrcoef(np.concatenate([d - d.mean() for d in depths]), scores)[0, 1]
    assert found["depth_correlation"][deep] == pytest.approx(expected, abs=1e-4)
    adjusted = bd.programs(studies, covariates="depth")
    assert adjusted["caution"].to_numpy().tolist() == [""]
    assert abs(matched(loadings.T, adjusted["loadings"].to_numpy())[2][0]) > 0.8
    assert bd.replicate(adjusted, new)["status"].item() == "active"
    fit = bd.fit(studies, covariates="depth", shared_rank=1, specific_ranks=0, draws=0)
    projected = bd.project(fit, new, None)["shared_scores"][:, 0]
    assert abs(np.corrcoef(projected, np.log(tables["c"].sum(axis=1)))[0, 1]) < 0.4
    with pytest.raises(bd.BlastError, match="library sizes are not known.*counts=True"):
        bd.programs(tables, covariates="depth")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_cells_that_differ_only_in_depth_from_files_to_a_report(tmp_path, capsys):
    random, files = np.random.default_rng(4), [tmp_path / f"{name}.csv" for name in "ab"]
    for file in files:
        counts(random, 150).add_prefix(file.stem, axis=0).to_csv(file)
    command = [
        "analyze",
        *map(str, files),
        "--counts",
        "--genes-in=columns",
        "-o",
        str(tmp_path / "out"),
    ]
    assert main(command) == 0
    assert "Caution (depth): program 0" in capsys.readouterr().out
    page = (tmp_path / "out/report.html").read_text()
    assert "caution: depth" in page
    assert "likely to be biology" not in page
    assert pd.read_csv(tmp_path / "out/tables/program_trust.csv")["caution"].tolist() == ["depth"]
    assert main([*command, "--covariates", "depth"]) == 0
    assert bd.open_programs(tmp_path / "out/programs.zarr").sizes["program"] == 0


def test_a_program_of_one_sample_and_of_gene_families():
    random = np.random.default_rng(5)
    coded = [*(f"mt-Nd{n}" for n in range(6)), *(f"ND{n}" for n in range(1, 7)), "COX2"]
    genes = [*coded, *(f"RPL{n}" for n in range(30)), "RPS6KA1", *GENES]
    loadings = np.zeros((3, len(genes)))
    loadings[0, :13], loadings[1, 13:43], loadings[2, 43:80] = 2, 1.5, 1
    studies = {name: pd.DataFrame(planted(random, 80, loadings), columns=genes) for name in "ab"}
    studies["b"].iloc[7, 100:250] += 6
    with pytest.warns(bd.BlastWarning, match=r"program \d on '7' of 'b'.*exclude"):
        found = bd.programs(studies)
    truth = np.vstack([loadings, np.isin(range(len(genes)), range(100, 250))])
    own = matched(truth.T, found["loadings"].to_numpy())[1]
    assert list(found["caution"].values[own]) == [
        "mitochondrial",
        "ribosomal",
        "",
        "few samples,one study",
    ]
    scores = np.vstack([found[f"studies/{name}/scores"] for name in "ab"])
    expected = np.sum(scores**2, axis=0) ** 2 / np.sum(scores**4, axis=0)
    np.testing.assert_allclose(found["carrying_samples"], expected)
    assert found["depth_correlation"].isnull().all()


def test_spike_ins_sex_and_the_program_of_one_study_are_marked():
    random = np.random.default_rng(10)
    spikes = [f"ERCC-{number:05}" for number in range(12)]
    genes = [*spikes, "XIST", "RPS4Y1", "DDX3Y", "ERCC1", "ERCC2", *GENES]
    loadings = np.zeros((4, len(genes)))
    loadings[0, :12], loadings[1, 12:15], loadings[1, 100:130] = 2, [-3, 3, 3], 0.7
    loadings[2, 15:50], loadings[3, 60:90] = np.linspace(2, 1, 35), 1
    tables = {"a": planted(random, 150, loadings)}
    tables |= {name: planted(random, 150, loadings[:3]) for name in "bc"}
    found = bd.programs({name: pd.DataFrame(y, columns=genes) for name, y in tables.items()})
    own = matched(loadings.T, found["loadings"].to_numpy())[1]
    assert list(found["caution"].values[own]) == ["spike-in", "sex", "", "one study"]
    assert found["recurrence"].min() > 0.6
    assert list(recurs(found)[own]) == [True, True, True, False]


def test_a_few_samples_do_not_show_that_a_program_is_absent():
    random = np.random.default_rng(6)
    loadings = sparse_loadings(random, 6, 400)
    found = bd.programs([planted(random, 100, loadings) for _ in range(2)])
    tries = [bd.replicate(found, planted(random, n, loadings))["status"] for n in [2, 3] * 8]
    assert np.mean(np.array(tries) == "absent") < 0.03


def test_pairs_of_noise_have_no_factor_beyond_those_of_plain_noise():
    random, patients = np.random.default_rng(7), {"patient": ("obs", np.repeat(GENES[:20], 2))}
    studies = [
        xr.DataArray(random.normal(size=(40, 200)), patients, ("obs", "gene")) for _ in "abc"
    ]
    with pytest.warns(bd.BlastWarning, match="No program stands above the noise"):
        assert bd.programs(studies, covariates="patient", recurrence=True).sizes["program"] == 0
    with pytest.warns(bd.BlastWarning):
        settings = bd.fit(studies, covariates="patient", tau=0.2, draws=0).attrs["settings"]
    # JIC cannot go under 1.
    assert (settings["shared_rank"], set(settings["specific_ranks"].values())) == (0, {1})
    ranks = bd.select_ranks(studies, covariates="patient")
    assert ranks["shared_rank"] + max(ranks["specific_ranks"].values()) <= 1


def test_genes_with_hardly_more_values_than_programs_are_not_sure():
    random = np.random.default_rng(8)
    loadings = np.hstack([sparse_loadings(random, 10, 400), np.zeros((10, 300))])
    studies = [planted(random, samples, loadings) for samples in (150, 13)]
    studies[0][:, 400:] = np.nan
    found = bd.programs(studies, missing="keep")
    assert found.sizes["program"] == 10
    assert found["lfsr"][400:].notnull().sum() > 900
    assert (found["lfsr"][400:] < 0.05).sum() <= 2


def test_a_small_study_of_one_lineage_does_not_have_the_contrast_of_two():
    """The other lineage's genes are all but silent there, and rise together with contamination."""
    random, markers = np.random.default_rng(9), np.arange(300) < 40

    def study(is_other):
        spread = np.where(markers & ~is_other[:, None], 0.1, 1)
        level = 3 * is_other + 0.15 * random.normal(size=len(is_other))
        return np.outer(level, markers) + spread * random.normal(size=spread.shape)

    mixed, alike = np.arange(25) < 10, np.zeros(25, bool)
    found = find([study(mixed), study(mixed), study(alike)], count=1)
    assert found["status"].values[:, 0].tolist() == ["active", "active", "unsure"]
    assert found["agreement"].min() > 0.65
    found = find([study(mixed), study(mixed)], count=1)
    assert bd.replicate(found, study(mixed))["status"].item() == "active"
    assert bd.replicate(found, study(alike))["status"].item() == "unsure"


def test_a_small_panel_of_few_samples_gets_its_true_count():
    """Here JIC is lowest at the highest rank, where the factors fit the noise too."""
    random = np.random.default_rng(1)
    loadings = np.hstack([np.kron(np.eye(4), np.ones(15)), np.zeros((4, 20))])
    loadings *= random.uniform(1, 2, 80)
    found = bd.programs([planted(random, 30, loadings) for _ in "ab"], recurrence=False)
    assert found.sizes["program"] == 4


@pytest.mark.parametrize("samples", [80, 200, 2000])
def test_the_noise_of_a_small_panel_is_no_program(samples):
    random = np.random.default_rng(11)
    loadings = np.hstack([np.kron(np.eye(4), np.ones(15)), np.zeros((4, 20))])
    loadings *= random.uniform(1, 2, 80)
    found = bd.programs([planted(random, samples, loadings) for _ in "ab"], recurrence=False)
    assert found.sizes["program"] == 4
    assert matched(loadings.T, found["loadings"].to_numpy())[2].min() > 0.95


@pytest.mark.parametrize(("large", "genes"), [(900, 200), (600, 1500)], ids=["tall", "wide"])
def test_a_large_study_does_not_hide_what_two_small_ones_share(large, genes):
    random = np.random.default_rng(12)
    loadings = np.kron(np.eye(3, 10), np.full(genes // 10, 0.8))
    studies = [planted(random, large, loadings[:2])]
    alike = [planted(random, 30, loadings[:2]) for _ in "ab"]
    assert bd.programs(studies + alike, recurrence=False).sizes["program"] == 2
    studies += [planted(random, 30, loadings) for _ in "ab"]
    assert bd.programs(studies, count=2).sizes["program"] == 2
    found = bd.programs(studies)
    _, own, correlations = matched(loadings.T, found["loadings"].to_numpy())
    assert found.sizes["program"] == 3
    assert correlations.min() > 0.9
    assert found["status"].values[:, own[2]].tolist() == ["absent", "active", "active"]


def test_order_and_names_change_no_verdict():
    random = np.random.default_rng(13)
    loadings = sparse_loadings(random, 3, 300)
    tables = [pd.DataFrame(planted(random, n, loadings), columns=GENES) for n in (40, 40, 6, 6)]
    order = random.permutation(GENES)
    first = bd.programs(dict(zip("abcd", tables, strict=True)), count=5)
    shuffled = [table[order].sample(frac=1, random_state=random) for table in tables[::-1]]
    second = bd.programs(dict(zip("abcd", shuffled, strict=True)), count=5)
    for name in ("activity_lower", "activity_upper", "agreement"):
        np.testing.assert_allclose(second[name][::-1], first[name], atol=1e-3)
    np.testing.assert_allclose(second["recurrence"], first["recurrence"], atol=0.01)


@pytest.mark.slow
def test_the_six_ovarian_studies(shared):
    found = find(real_data.six_ovarian(), recurrence=True)
    assert found["lfsr"].sel(gene="ASXL3").min() > 0.05
    assert np.abs(found["loadings"]).max() < 1
    scores = pd.concat([node["scores"].to_pandas() for node in found["studies"].children.values()])
    for sample in ("GSM214079", "GSM1238146"):
        assert "few samples" in found["caution"].values[scores.loc[sample].abs().idxmax()]
        assert sample in found.attrs["warnings"][-1]
    table = bd.enrich(found, real_data.HALLMARKS)
    for hallmark in FOUR_HALLMARKS[:3]:
        best = found.sel(
            program=table.query(f"gene_set == 'HALLMARK_{hallmark}'")["program"].iloc[0]
        )
        assert (best["status"] == "active").sum() >= 5
        assert not (best["status"] == "absent").any()
        assert best["recurrence"] > 0.6


@pytest.mark.slow
def test_the_benchmark_of_noise_holds(shared, tmp_path):
    results = verdicts.verdicts_noise(Bench(tmp_path, 1))
    assert [str(result) for result in results if not result.holds] == []


@pytest.mark.slow
def test_planted_programs_of_small_studies_are_active_only_where_they_are(shared):
    """The sizes are pooled, since each has too few absences on so few seeds."""
    tries = [verdicts.planted_statuses(n, r) for n in (20, 30, 40) for r in verdicts.seeds(24)]
    present, absent = (np.hstack(each) == "active" for each in zip(*tries, strict=True))
    assert len(absent) > 50
    assert absent.mean() <= 0.1
    assert present.mean() >= 0.9
