"""`programs` on the counts of single cells, against simulated truth."""

import pickle
import re

import anndata
import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.optimize import nnls
from support.faults import interrupted, stages_run
from support.mixtures import MARKERS, by_type, mixed_cells, prepared, usages
from support.sizes import set_sizes

import blast_dask as bd
from benchmarks.cell_designs import multinomial
from benchmarks.cell_measures import by_us
from blast_dask.cli import main
from blast_dask.gene_programs.cell_mixtures.mathematics.prevalence import Tally
from blast_dask.gene_programs.cell_mixtures.mathematics.variable_genes import (
    GeneSums,
    variable_genes,
)
from blast_dask.gene_programs.names import program_names
from blast_dask.gene_programs.programs import plan_programs
from blast_dask.store.arrays import behind
from blast_dask.store.programs import is_of_cells


@pytest.fixture(scope="module")
def data():
    return mixed_cells()


@pytest.fixture(scope="module")
def cells(data, tmp_path_factory):
    return prepared(data, tmp_path_factory.mktemp("cells") / "cells.zarr")


@pytest.fixture(scope="module")
def programs(cells):
    return bd.programs(cells)


def assert_same(found, expected):
    for node in expected.subtree:
        xr.testing.assert_identical(
            found[node.path].dataset.drop_attrs(), node.dataset.drop_attrs()
        )


def assert_finds_the_types(programs, data, least=0.97):
    assert programs.sizes["program"] == 4
    found, truth = usages(programs, data)[:, by_type(programs)], np.eye(4)[data.obs["kind"]]
    assert min(np.corrcoef(found[:, k], truth[:, k])[0, 1] for k in range(4)) > least


def test_types_their_genes_and_their_donors_are_found(loops, cells, data):
    programs = bd.programs(cells)
    assert_finds_the_types(programs, data)
    assert_allclose(usages(programs, data).sum(axis=1), 1, rtol=1e-5)
    own = programs.dataset.sel(gene=data.var_names.tolist(), program=by_type(programs))
    assert_allclose(own["profiles"].sum("gene"), 1)
    assert np.abs(own["profiles"] - data.varm["profiles"]).sum("gene").max() < 0.1
    assert_array_equal(own["lfsr"] < 0.05, np.arange(300)[:, None] // MARKERS == np.arange(4))
    expected = np.full((3, 4), "active")
    expected[2, 0] = "absent"
    assert_array_equal(own["status"], expected)
    shares = np.eye(4)[data.obs["kind"]].reshape(3, 220, 4).mean(axis=1)
    assert_allclose(own["prevalence"], shares, atol=0.01)
    assert np.abs(own["depth_correlation"]).max() < 0.15
    assert list(own["caution"]) == [""] * 4


def test_usages_are_nonnegative_least_squares(programs, data):
    mixture = programs["mixture"].dataset.sel(gene=data.var_names.tolist())
    weights = mixture["gene_weights"].to_numpy()
    design = mixture["signatures"].to_numpy() * weights[:, None]
    amounts = np.array([nnls(design, row * weights)[0] for row in data.X.toarray()])
    assert_allclose(usages(programs, data), amounts / amounts.sum(axis=1)[:, None], atol=1e-4)


def test_amounts_are_least_squares_with_no_bound(programs, cells, data):
    mixture = programs["mixture"].dataset.sel(gene=data.var_names.tolist())
    weights = mixture["gene_weights"].to_numpy()[:, None]
    expected = np.linalg.lstsq(mixture["signatures"] * weights, data.X.toarray().T * weights)[0].T
    assert expected.min() < -10
    assert_allclose(programs["studies/d0/amounts"], expected[:220], atol=0.01)
    assert_allclose(bd.score(programs, cells)["amounts"], expected, atol=0.01)
    assert_allclose(bd.replicate(programs, cells["d0"])["amounts"], expected[:220], atol=0.01)


def test_loadings_are_a_weighted_regression(programs, data):
    counts, shares = data.X.toarray().astype(float), usages(programs, data)
    depths = counts.sum(axis=1)
    rates, weights = counts / depths[:, None], 1 / (1 / depths + 1 / np.median(depths))
    root, mean = np.sqrt(weights)[:, None], np.average(rates, 0, weights)
    slopes = np.linalg.lstsq(shares * root, rates * root)[0]
    expected = (slopes - mean) / np.sqrt(np.average((rates - mean) ** 2, 0, weights))
    assert_allclose(programs["loadings"].sel(gene=data.var_names.tolist()), expected.T, atol=1e-3)


def test_activity_is_the_mean_usage_with_students_interval(programs):
    scores, own = (
        programs["studies/d0/scores"].astype(float).values,
        programs.dataset.sel(study="d0"),
    )
    assert_allclose(own["activity"], scores.mean(axis=0))
    interval = stats.ttest_1samp(scores, 0).confidence_interval()
    assert_allclose([own["activity_lower"], own["activity_upper"]], interval)


def test_large_data_go_by_slabs_and_samples(monkeypatch):
    """The rare type has too few cells in the first sample to show there."""
    data = mixed_cells((1500, 1500))
    data = data[(data.obs["kind"] != 3) | (np.arange(3000) % 30 == 0)].copy()
    set_sizes(monkeypatch, slab_entries=2**16, sampled_cells=120, factorised_cells_for_a_program=16)
    set_sizes(monkeypatch, chunk_labels=2**13)
    with stages_run() as tasks:
        programs = bd.programs(prepared(data))
    assert_finds_the_types(programs, data, 0.9)
    assert min(tasks["Usages"], tasks["Factorising"]) >= 4


@pytest.mark.slow
def test_small_studies_share_tasks_and_each_keeps_its_own_cells(tmp_path):
    data = mixed_cells([20 + size for size in range(40)])
    with stages_run() as tasks:
        programs = bd.programs(prepared(data, tmp_path / "cells"), tmp_path / "found")
    assert tasks["Genes of programs"] == 1
    assert min(tasks["Usages"], tasks["Labelling"], tasks["Storing"]) >= 2
    assert_finds_the_types(programs, data)
    xr.testing.assert_identical(bd.open_programs(tmp_path / "found").load(), programs.load())
    assert programs["studies/d0/scores"].dtype == np.float32


def test_many_bands_share_a_task_to_the_same_effect(data, monkeypatch, tmp_path):
    set_sizes(monkeypatch, band_values=3000, chunk_entries=500)
    with stages_run() as apart:
        expected = prepared(data, tmp_path / "apart")
    set_sizes(monkeypatch, ample_tasks=4)
    with stages_run() as together:
        found = prepared(data, tmp_path / "together")
    assert all(1 < together[stage] < apart[stage] / 2 for stage in ("Checking", "Writing"))
    assert_same(found.load(), expected.load())


def test_some_cells_are_the_same_after_their_way_to_a_worker(cells):
    some = behind(cells["d1/expression"].data).with_rows(np.array([3, 4, 200]))
    sent = pickle.loads(pickle.dumps(some))
    assert_array_equal(sent.read(), cells["d1/expression"][[3, 4, 200]])
    assert_array_equal(sent.library_sizes[sent.rows], some.library_sizes[some.rows], strict=True)


def test_counts_that_come_in_bursts_do_not_make_scarce_genes_seem_variable():
    random = np.random.default_rng(0)
    rates = np.repeat([0.1, 1, 30], [1200, 600, 200]) * np.ones((2000, 1))
    rates[:, 1200:1220] *= random.gamma(4, 1 / 4, (2000, 20))
    counts = sparse.csr_array(2.0 * random.poisson(rates * random.gamma(10, 0.1, rates.shape)))
    chosen = variable_genes(GeneSums.of(counts, counts.sum(axis=1)), 2000, 25)
    assert set(range(1200, 1220)) <= set(chosen)


def test_order_and_names_change_nothing(monkeypatch):
    """The programs beyond the fourth are noise, which any change of the lots would change."""
    set_sizes(monkeypatch, sampled_cells=300, factorised_cells_for_a_program=16)
    data, random = mixed_cells(), np.random.default_rng(0)
    other = data[random.permutation(660), random.permutation(300)].copy()
    other.obs["donor"] = other.obs["donor"].map({"d0": "z", "d1": "y", "d2": "x"})
    first, second = (bd.programs(prepared(each), count=7) for each in (data, other))
    assert_allclose(usages(second, data), usages(first, data), atol=1e-3)
    assert_array_equal(second["status"].sel(study=list("zyx")), first["status"])
    assert_allclose(second["recurrence"], first["recurrence"], atol=1e-3)


def test_one_thread_gives_the_same(cells, programs):
    with dask.config.set(scheduler="sync"):
        assert_same(bd.programs(cells), programs)


@pytest.mark.slow
def test_a_cluster_gives_the_same(cells, client):
    with dask.config.set(scheduler="threads"):
        expected = bd.programs(cells, batch="run", recurrence=True)
    assert_same(bd.programs(cells, batch="run", recurrence=True), expected)


@pytest.mark.parametrize("stage", ["Axes (2)", "Genes of programs"])
def test_an_interrupted_run_goes_on(cells, programs, stage, tmp_path):
    interrupted(stage, lambda: bd.programs(cells, tmp_path / "found"))
    with stages_run() as tasks:
        found = bd.programs(cells, tmp_path / "found")
    assert next(name for name in tasks if not name.startswith("Checking")) == stage
    assert_same(found, programs)
    assert is_of_cells(found)
    assert found.attrs["format_version"] == 4


def test_the_plan_counts_reads_and_bytes(cells):
    planned = plan_programs(cells, count=4, recurrence=False)
    with stages_run() as tasks:
        found = bd.programs(cells, count=4, recurrence=False)
    reads = [name for name in tasks if name.startswith(("Genes", "Sample", "Axes", "U"))]
    assert planned.reads == pytest.approx(len(set(reads) - {"Usage by technology"}), abs=1)
    numbers = sum(v.nbytes for node in found.subtree for v in node.data_vars.values())
    assert planned.output_size == pytest.approx(numbers, rel=0.2)


@pytest.mark.parametrize("sizes", [{}, {"samples_in_a_half": 200, "sampled_cells": 250}])
def test_true_programs_recur_and_forced_ones_do_not(cells, sizes, monkeypatch):
    """With the sizes, some cells are in neither half, and the starts are from a sample."""
    set_sizes(monkeypatch, **sizes)
    found = bd.programs(cells, recurrence=True)
    assert found["recurrence"].min() > 0.9
    xr.testing.assert_identical(found["loadings"], bd.programs(cells, recurrence=False)["loadings"])
    noise = prepared(mixed_cells(types=1))
    assert bd.programs(noise, count=3, recurrence=True)["recurrence"].max() < 0.5


@pytest.mark.parametrize(("mean_square", "status"), [(0.0025, "unsure"), (0.0001, "absent")])
def test_a_shallow_study_whose_usages_show_a_program_does_not_lack_it(mean_square, status):
    """No cell is high. A study that has the program would have a mean square of 0.0014 or more."""
    cells, zero = np.array([[1500]]), np.zeros((1, 1))
    tally = Tally(cells, high=zero, power=0.05 * cells, sums=zero, squares=mean_square * cells)
    assert tally.status(np.array([0.13]), np.array([0.052]), 0.05, 0.95).item() == status


@pytest.mark.parametrize("sizes", [(300, 300), (3,)])
def test_noise_has_no_program(sizes, tmp_path):
    cells = prepared(mixed_cells(sizes, types=1))
    with pytest.warns(bd.BlastWarning, match="No program stands above"):
        found = bd.programs(cells, tmp_path / "found", recurrence=True)
    assert found["studies/d0/scores"].shape == (sizes[0], 0)
    assert bd.replicate(found, cells["d0"])["scores"].shape == (sizes[0], 0)


@pytest.mark.parametrize(("cells", "genes", "seed"), [(3000, 30, 1), (20_000, 60, 0)])
def test_a_small_panel_of_genes_makes_no_program_of_noise(cells, genes, seed):
    assert by_us(multinomial(seed, cells, genes, 500)).usages.shape[1] == 0


def test_a_program_with_no_sure_gene_has_a_name_and_its_caution():
    """Most cells use it, so none of its genes can lie far above their mean."""
    data = mixed_cells((600, 600), types=2)
    data = data[(data.obs["kind"] == 1) | (np.arange(1200) % 6 == 0)].copy()
    data.var_names = [f"RPL{j}" if j // MARKERS == 1 else f"g{j}" for j in range(300)]
    programs = bd.programs(prepared(data))
    assert not (programs["lfsr"][:, 0] < 0.05).any()
    assert list(programs["caution"]) == ["ribosomal", "one study"]
    assert re.fullmatch(r"(RPL\d+,? ){3}\(none sure\)", program_names(programs)[0])


def test_one_study_has_all_its_programs():
    data = mixed_cells((300,))
    programs = bd.programs(prepared(data))
    assert_finds_the_types(programs, data)
    assert (programs["status"] == "active").all()


def test_a_program_that_nearly_all_cells_use_is_active():
    data = mixed_cells((600, 600))
    data = data[(data.obs["kind"] == 1) | (np.arange(1200) % 15 == 0)].copy()
    programs = bd.programs(prepared(data))
    assert programs["prevalence"].sel(program=by_type(programs)[1]).min() > 0.75


@pytest.mark.filterwarnings("ignore::blast_dask.errors.SmallStudyWarning")
@pytest.mark.parametrize("studies", [1, pytest.param(200, marks=pytest.mark.slow)])
def test_studies_of_three_cells_are_never_called_absent(studies):
    data = mixed_cells((*[3] * studies, 200, 200))
    programs = bd.programs(prepared(data))
    assert_finds_the_types(programs, data)
    status = programs["status"].to_pandas()[by_type(programs)[0]]
    assert list(status.index[status == "absent"]) == [f"d{studies + 1}"]


def test_a_gene_that_a_study_lacks_comes_from_the_others(data):
    parts = {name: data[data.obs["donor"] == name].copy() for name in ("d0", "d1", "d2")}
    # g0 is only where its type is, and g1 only where it is not.
    for name, lacking in (("d0", ["g1", "g40"]), ("d1", ["g1"]), ("d2", ["g0"])):
        parts[name] = parts[name][:, ~data.var_names.isin(lacking)].copy()
    programs = bd.programs(bd.prepare(parts, None, cells=True, min_studies=1))
    assert_finds_the_types(programs, data)
    profiles = programs["profiles"].to_pandas()[by_type(programs)]
    assert_allclose(profiles.loc["g0"], data.varm["profiles"][0], rtol=0.35)
    assert_allclose(profiles.loc["g40"], data.varm["profiles"][40], rtol=0.35)
    assert list(profiles.loc["g1"].isna()) == [True, False, False, False]


def test_top_genes_limits_only_the_search(data):
    programs = bd.programs(prepared(data, top_genes=100))
    assert (programs["mixture/gene_weights"] > 0).sum() == 100
    assert (programs["lfsr"] < 0.05).sum() == 4 * MARKERS


def test_a_cell_with_none_of_the_genes_has_no_usage(data):
    counts = sparse.block_diag([data.X, [[5]]], "csr", "f4")
    obs = data.obs.iloc[[*range(660), 0]].set_axis([*data.obs_names, "odd"])
    with pytest.warns(bd.BlastWarning, match="1 cell.* no count in the genes"):
        programs = bd.programs(prepared(anndata.AnnData(counts, obs)))
    assert not programs["studies/d0/scores"].sel(obs="odd").any()
    assert_allclose(programs["activity"].sum("program"), 1, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_cells_of_one_profile_allow_no_program(data):
    same = anndata.AnnData(
        data.X[[0] * 60].multiply(np.arange(1, 61)[:, None]).tocsr(), data.obs[:60]
    )
    with pytest.raises(bd.BlastError, match="count=6 is too many.* allow 0"):
        bd.programs(prepared(same), count=6, batch="run")


def test_count_and_max_count(cells):
    assert bd.programs(cells, count=3).sizes["program"] == 3
    assert bd.programs(cells, count=0).sizes["program"] == 0
    with pytest.warns(bd.BlastWarning, match="the 2 strongest"):
        assert bd.programs(cells, max_count=2).sizes["program"] == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"covariates": "run"}, "use batch"),
        ({"scale": False}, "does not apply"),
        ({"count": 1}, "Give 2 or more"),
        ({"count": 151}, "which allow 150"),
        ({"batch": "lane"}, "no sample metadata 'lane'"),
        ({"batch": ["run", "kind"]}, "one column"),
    ],
)
def test_what_does_not_apply_is_refused(cells, keywords, message):
    with pytest.raises(bd.BlastError, match=message):
        bd.programs(cells, **keywords)


def test_batch_is_only_for_cells(subsets, found):
    assert not is_of_cells(found)
    with pytest.raises(bd.BlastError, match="pass covariates='run'"):
        bd.programs(subsets[0], batch="run")


def test_the_command_takes_a_batch(data, tmp_path, capsys):
    data.write_h5ad(tmp_path / "cells.h5ad")
    options = ["--cells", "--group-by", "donor", "--batch", "run", "-o", str(tmp_path / "found")]
    with dask.config.set(scheduler="threads"):
        main(["programs", str(tmp_path / "cells.h5ad"), *options])
    assert "4 programs" in capsys.readouterr().out
    assert list(bd.open_programs(tmp_path / "found")["mixture/batch"]) == ["0", "1"]


def test_a_donor_with_one_cell_is_left_out():
    programs = bd.programs(prepared(mixed_cells((200, 1, 200))), recurrence=False)
    assert list(programs["study"]) == ["d0", "d2"]
