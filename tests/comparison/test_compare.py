"""`compare`, against simulated truth and dense versions of its statistics."""

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse, stats
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli.main import main
from blast_dask.comparison.deals import Deals
from blast_dask.comparison.normal_scores import normal_scores

GENES = [f"G{number}" for number in range(120)]
MODULES = {f"module {k}": GENES[20 * k : 20 * k + 20] for k in range(4)}
CUT = ["G0", "G25", "G50"]


def modular(samples, random, loadings=1.2):
    """Four modules, in which every third gene falls, and then 40 genes of noise."""
    values = random.standard_normal((samples, len(GENES)))
    signs = np.where(np.arange(80) % 3, 1, -1)
    values[:, :80] += loadings * signs * np.repeat(random.standard_normal((samples, 4)), 20, axis=1)
    return pd.DataFrame(values, [f"s{number}" for number in range(samples)], GENES)


def studies_of(sizes, shuffled=(), seed=0):
    """The `shuffled` genes lose their partners in the last study."""
    random = np.random.default_rng(seed)
    tables = [modular(size, random) for size in sizes]
    for gene in shuffled:
        tables[-1][gene] = random.permutation(tables[-1][gene].to_numpy())
    return dict(zip("abcd", tables, strict=False))


def with_metadata(table, **columns):
    array = xr.DataArray(table, dims=("obs", "gene"))
    return array.assign_coords({name: ("obs", values) for name, values in columns.items()})


def called(found, q=0.05):
    return found["gene"].to_numpy()[found["q_value"] < q].tolist()


def test_normal_scores_are_those_of_scipys_ranks():
    values = np.random.default_rng(0).poisson(2, (5, 40)).astype(float)
    values[0], values[1, :9], values[4] = np.sin(range(40)), np.nan, 3
    ranks = stats.rankdata(values[:4], axis=1, nan_policy="omit")
    scores = stats.norm.ppf(ranks / (np.isfinite(ranks).sum(axis=1, keepdims=True) + 1))
    found = normal_scores(values)
    np.testing.assert_allclose(found[:4], stats.zscore(scores, 1, nan_policy="omit"), atol=1e-5)
    assert np.isnan(found[4]).all()


@pytest.mark.parametrize("sizes", [(150, 150), (300, 70), (100, 100, 100)])
def test_cut_genes_are_called_in_their_study(sizes):
    studies = studies_of(sizes, CUT)
    found = bd.compare(studies)
    assert set(CUT) <= set(called(found))
    assert len(called(found)) <= len(CUT) + 1
    assert set(found["differs_in"].sel(gene=CUT).to_numpy()) == {list(studies)[-1]}


def test_level_scale_and_an_odd_sample_are_no_difference():
    studies = studies_of((100, 40))
    plain = bd.compare(studies)
    studies["b"] = np.exp(3 * studies["b"]) + 7
    xr.testing.assert_allclose(bd.compare(studies), plain)
    studies["a"].iloc[0] = 1e6
    assert not called(bd.compare(studies))


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(30, 30), (300, 20)])
def test_p_values_are_uniform_where_nothing_differs(sizes):
    found = [bd.compare(studies_of(sizes, seed=s), gene_sets=MODULES, seed=s) for s in range(40)]
    assert np.mean([len(called(each)) for each in found]) <= 0.5
    assert 0.025 < np.mean([each["p_value"] < 0.05 for each in found]) < 0.07
    assert np.mean([each["set_p_value"] < 0.05 for each in found]) < 0.09
    # The true correlation is 1.44 / 2.44.
    holds = [(each["coherence_lower"] < 0.59) & (each["coherence_upper"] > 0.59) for each in found]
    assert np.mean(holds) > 0.87


def test_a_shuffled_module_differs_and_is_not_preserved():
    studies = studies_of((90, 70), MODULES["module 1"])
    table = pd.DataFrame({"gene": GENES, "module": np.repeat([*MODULES, "grey", "grey"], 20)})
    found = bd.compare(studies, gene_sets=table)
    assert found["gene_set"][found["set_q_value"] < 0.05].to_numpy().tolist() == ["module 1"]
    assert found["preserved"].to_numpy().tolist() == [[1, 1, 1, 1, 0], [1, 0, 1, 1, 0]]
    assert len(set(called(found)) & set(MODULES["module 1"])) >= 15
    for name, study in studies.items():
        scores = stats.norm.ppf(study[MODULES["module 0"]].rank() / (len(study) + 1))
        pairs = np.abs(np.corrcoef(scores.T))[np.triu_indices(20, 1)]
        own = found.sel(study=name, gene_set="module 0")
        assert own["coherence"] == pytest.approx(pairs.mean(), abs=1e-5)
        assert own["coherence_lower"] < own["coherence"] < own["coherence_upper"]


def test_programs_serve_as_gene_sets(tmp_path):
    studies = studies_of((90, 70), MODULES["module 1"])
    bd.programs(studies, tmp_path / "programs.zarr", count=4, recurrence=False)
    found = bd.compare(studies, gene_sets=[tmp_path / "programs.zarr", {"own": GENES[:9]}])
    (lost,) = found["gene_set"][~found["preserved"].sel(study="b")].to_numpy()
    assert set(lost.replace("↓", "").split(", ")) <= set(MODULES["module 1"])
    assert found.sizes["gene_set"] == 5


def test_sets_may_list_the_ids_of_renamed_genes():
    ids = {gene: f"ENSG{number:011}" for number, gene in enumerate(GENES)}
    tables = {name: each.rename(columns=ids) for name, each in studies_of((30, 30)).items()}
    studies = bd.prepare(tables, None, gene_names={id_: gene for gene, id_ in ids.items()})
    found = bd.compare(studies, gene_sets={"by id": list(ids.values())[:20]})
    assert found["set_size"].item() == 20


def test_gaps_do_not_pass_for_lost_partners():
    studies = studies_of((150, 150, 150), CUT)
    studies["b"].iloc[::2, 1:12] = np.nan
    studies["a"][["G25", "G30", "G31"]] = np.nan
    studies["b"]["G31"], studies["c"]["G32"] = np.nan, 1.0
    found = bd.compare(studies, gene_sets=MODULES)
    assert called(found, 0.02) == CUT
    assert found["differs_in"].sel(gene=["G25", "G31"]).to_numpy().tolist() == ["c", ""]
    assert found["gene"][found["q_value"].isnull()].to_numpy().tolist() == ["G31"]
    assert found["coherence"].sel(study="b", gene_set="module 0") == pytest.approx(0.59, abs=0.08)


def test_a_covariate_of_one_study_is_taken_out():
    studies, random = studies_of((120, 120)), np.random.default_rng(1)
    batches = {name: random.integers(2, size=120) for name in studies}
    studies["b"].iloc[:, 80:100] += 2 * batches["b"][:, None]
    studies["a"].iloc[:5, 3], studies["a"]["G110"] = np.nan, np.nan
    arrays = {name: with_metadata(own, batch=batches[name]) for name, own in studies.items()}
    assert len(called(bd.compare(arrays))) >= 10
    assert not called(bd.compare(arrays, covariates="batch"))


@pytest.mark.parametrize("sizes", [(40, 50), (500, 400)], ids=["wide", "tall"])
@pytest.mark.slow
def test_a_store_in_small_slabs_on_a_cluster_gives_the_same(sizes, tmp_path, monkeypatch, client):
    studies = {name: each.astype("f4") for name, each in studies_of(sizes, CUT).items()}
    set_sizes(monkeypatch, compared_sample_side=100)
    expected = bd.compare(studies, gene_sets=MODULES)
    set_sizes(monkeypatch, panel_bytes=2**15, narrowest_panel=8, compared_set_values=1000)
    store = bd.prepare(studies, tmp_path / "studies.zarr", genes_in="columns")
    set_sizes(monkeypatch, slab_budgets=[2**16])
    found = bd.compare(store, gene_sets=MODULES)
    xr.testing.assert_allclose(found, expected, rtol=1e-3, atol=2e-3)
    assert sizes[0] < 100 or set(CUT) <= set(called(found))


def test_units_are_dealt_whole_and_within_themselves():
    units = np.array([0, 0, 1, 2, 3, 3, 0, 1, 1, 4, 5])
    deals = Deals.of([6, 5], units, np.random.default_rng(0))
    by_sample = deals.labels[:, deals.blocks.codes]
    assert by_sample[0].tolist() == [0] * 6 + [1] * 5
    assert (by_sample[:, [0, 4, 7]] == by_sample[:, [1, 5, 8]]).all()
    assert (by_sample[:, [0, 2]] != by_sample[:, [6, 7]]).all()
    # Two pairs can be swapped, and two of four others chosen. Half of those only rename.
    assert (len(by_sample), deals.are_all) == (2 * 2 * 6 // 2, True)


def donors_of(names, random, shuffled=(), spread=0.6):
    """Each donor ties its genes to the modules in a way of its own."""
    tables = [modular(60, random, 1.2 + spread * random.standard_normal(80)) for _ in names]
    table = pd.concat(tables, ignore_index=True)
    for gene in shuffled:
        table[gene] = random.permutation(table[gene].to_numpy())
    return with_metadata(table, donor=np.repeat(names, 60))


def test_what_differs_between_donors_is_not_called():
    random = np.random.default_rng(0)
    studies = [donors_of(list(names), random) for names in ("abcde", "fghij")]
    assert len(called(bd.compare(studies))) > 10
    assert len(called(bd.compare(studies, unit="donor"))) <= 1
    paired = [donors_of(list("abcdefgh"), random, own, 0.1) for own in ((), MODULES["module 2"])]
    found = bd.compare(paired, unit="donor", gene_sets=MODULES)
    assert len(set(called(found)) & set(MODULES["module 2"])) > 14
    assert found["set_p_value"].sel(gene_set="module 2") == pytest.approx(1 / 128)


def test_too_few_units_are_warned_of():
    random = np.random.default_rng(0)
    studies = [donors_of(list("abc"), random), donors_of(list("def"), random, GENES[:20])]
    with pytest.warns(bd.BlastWarning, match="only 10 deals"):
        assert not called(bd.compare(studies, unit="donor"))


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_cells_need_a_unit():
    random = np.random.default_rng(0)
    counts = sparse.csr_array(random.poisson(np.exp(modular(480, random) / 2)))
    obs = {"group": np.repeat(["x", "y"], 240), "dish": np.repeat(list("abcdefgh"), 60)}
    obs = pd.DataFrame(obs, map(str, range(480)))
    cells = anndata.AnnData(counts, obs, pd.DataFrame(index=GENES))
    studies = bd.prepare(cells, None, cells=True, group_by="group")
    with pytest.raises(bd.BlastError, match="not independent"):
        bd.compare(studies)
    assert bd.compare(studies, unit="dish").attrs["deals"] == 35
    assert not called(bd.compare(studies, unit="cell"))
    with pytest.raises(bd.BlastError, match="only one 'group'"):
        bd.compare(studies, unit="group")


def test_bad_input_is_named():
    studies = studies_of((20, 20))
    with pytest.raises(bd.BlastError, match="only one study"):
        bd.compare([studies["a"]])
    with pytest.raises(bd.BlastError, match="'b' has fewer than 8 samples"):
        bd.compare(studies | {"b": studies["b"][:7]})
    studies["b"].iloc[3, 5] = np.inf
    with pytest.raises(bd.BlastError, match=r"'b'.*inf.*'s3'.*'G5'"):
        bd.compare(studies)


def test_the_command_writes_both_tables(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in studies_of((100, 100), CUT).items():
        table.T.rename_axis("gene").to_csv(f"{name}.csv")
    pd.DataFrame(MODULES).melt(var_name="module", value_name="gene").to_csv("modules.csv")
    words = ["compare", "a.csv", "b.csv", "-o", "out", "--gene-sets", "modules.csv"]
    assert main(words) == 0
    assert "Of 120 genes" in capsys.readouterr().out
    assert sorted(pd.read_csv("out/compared_genes.csv")["gene"][:3]) == CUT
    assert len(pd.read_csv("out/compared_sets.csv")) == 8
    assert main(words) == 1
