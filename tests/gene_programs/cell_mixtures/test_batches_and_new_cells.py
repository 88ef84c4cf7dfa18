"""Batches of cells, and the usages of cells that the programs never saw."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from support.mixtures import by_type, mixed_cells, prepared, usages

import blast_dask as bd
from blast_dask.gene_programs.cell_mixtures.profile_tables import starcat_reference

EFFECT = np.random.default_rng(5).lognormal(0, 0.5, 300)


def in_batches(**keywords):
    """Batch "b" thins each gene by its own share, and holds most of the cells of type 1."""
    data = mixed_cells(depth=3000, **keywords)
    random = np.random.default_rng(2)
    second = random.random(data.n_obs) < np.where(data.obs["kind"] == 1, 0.8, 0.4)
    kept = np.where(second[:, None], np.minimum(0.4 * EFFECT, 1), 0.4)
    data.X = sparse.csr_matrix(random.binomial(data.X.toarray().astype(int), kept).astype("f4"))
    data.obs["batch"] = np.where(second, "b", "a")
    return data


def one_study(data):
    return bd.prepare({"new": data}, None, cells=True)


@pytest.fixture(scope="module")
def data():
    return in_batches()


@pytest.fixture(scope="module")
def programs(data, tmp_path_factory):
    return bd.programs(prepared(data), tmp_path_factory.mktemp("found") / "p", batch="batch")


def gap_between_batches(shares, data):
    kind, second = data.obs["kind"].to_numpy(), (data.obs["batch"] == "b").to_numpy()
    means = [[shares[(kind == k) & b].mean(axis=0) for k in range(4)] for b in (second, ~second)]
    return np.abs(np.subtract(*means)).max()


def test_a_batch_gets_factors_and_no_program(data, programs):
    with pytest.warns(bd.BlastWarning, match="confined to one value of 'batch'.*batch='batch'"):
        plain = bd.programs(prepared(data), count=8, recurrence=False)
    assert gap_between_batches(usages(plain, data), data) > 0.2
    assert programs.sizes["program"] == 4
    assert gap_between_batches(usages(programs, data), data) < 0.06
    factors = programs["mixture/batch_factors"].to_pandas().loc[data.var_names]
    assert np.corrcoef(np.log(factors["b"] / factors["a"]), np.log(EFFECT))[0, 1] > 0.9
    # The genes that the batch favours do not join the type that it mostly holds.
    own = programs["loadings"].to_pandas().loc[data.var_names, by_type(programs)[1]]
    assert abs(np.corrcoef(own[120:], np.log(EFFECT[120:]))[0, 1]) < 0.3


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ("study", "3 studies.* cannot be told from that study's biology"),
        ("donor", "3 studies.* cannot be told from that study's biology"),
        ("lane", r"1 study \('d0'\).* cannot be told"),
        ("site", "changes nothing"),
    ],
)
def test_a_batch_that_is_a_study_is_warned_of(data, batch, message):
    data = data.copy()
    data.obs["site"] = "here"
    data.obs["lane"] = data.obs["run"] + 2 * (data.obs["donor"] == "d0")
    with pytest.warns(bd.BlastWarning, match=message) as caught:
        found = bd.programs(prepared(data), batch=batch, count=0)
    assert str(caught[0].message) in found.attrs["warnings"]


def test_a_batch_that_follows_a_trait_of_the_studies_is_warned_of():
    data = mixed_cells([30] * 4)
    for name, donors in (("chemistry", ["d0", "d1"]), ("ill", ["d2", "d3"]), ("old", ["d0", "d2"])):
        data.obs[name] = np.where(data.obs["donor"].isin(donors), "yes", "no")
    data.obs["barcode"] = np.arange(120)
    cells = prepared(data)
    with pytest.warns(bd.BlastWarning, match="more than one value of 'ill', so"):
        bd.programs(cells, batch="chemistry", count=0)
    bd.programs(cells, batch="old", count=0)
    with pytest.raises(bd.BlastError, match="120 different values"):
        bd.programs(cells, batch="barcode")


def test_known_cells_get_their_own_usages_whatever_comes_with_them(data, programs):
    some = data[440::7, ::-1].copy()
    again = bd.replicate(programs, one_study(some))
    assert_allclose(again["scores"], usages(programs, some), atol=1e-5)
    assert_array_equal(again["kind"], some.obs["kind"])
    whole = bd.replicate(programs, prepared(data)["d2"])
    for name in ("status", "prevalence", "activity_upper"):
        assert_array_equal(whole[name], programs[name].sel(study="d2"))


def test_a_new_study_with_some_of_the_genes_gets_the_right_status(programs):
    new = in_batches(seed=1)[440:, ::2].copy()
    found = bd.replicate(programs, one_study(new)).sel(program=by_type(programs))
    assert list(found["status"]) == ["absent", "active", "active", "active"]
    assert_array_equal(found["scores"].argmax("program"), new.obs["kind"])
    assert found.attrs["genes_used"] == 150


def test_a_study_without_a_programs_genes_cannot_show_it_absent(programs):
    new = in_batches(seed=1)[440:, 30:].copy()
    with pytest.warns(bd.BlastWarning, match="lacks most of the genes that mark 1 program"):
        found = bd.replicate(programs, one_study(new))
    assert found["status"][by_type(programs)[0]] == "unsure"


def test_cells_of_an_unknown_batch_are_warned_of(data, programs):
    new = data[:150].copy()
    new.obs["batch"] = "c"
    with pytest.warns(bd.BlastWarning, match=r"150 cell.* never saw \('c'\)"):
        found = bd.replicate(programs, one_study(new)).sel(program=by_type(programs))
    assert_array_equal(found["scores"].argmax("program"), new.obs["kind"])
    del new.obs["batch"]
    with pytest.warns(bd.BlastWarning, match="no metadata 'batch'"):
        bd.replicate(programs, one_study(new))


def test_a_shallow_donor_is_not_said_to_lack_its_types():
    data = mixed_cells((900, 900, 300), depth=np.repeat([400, 6, 400], [900, 900, 300])[:, None])
    programs = bd.programs(prepared(data[data.X.getnnz(axis=1) > 0].copy()), recurrence=False)
    own = programs.dataset.sel(program=by_type(programs))
    assert (own["prevalence"][1] < own["prevalence"][0] / 10).all()
    assert not (own["status"][1] == "absent").any()
    assert own["status"][2, 0] == "absent"


def test_a_type_that_the_programs_lack_is_poorly_explained():
    data = mixed_cells((300,))
    programs = bd.programs(prepared(data[data.obs["kind"] > 0].copy()), recurrence=False)
    new = mixed_cells((200,), seed=1)[:, ::-1].copy()
    explained, is_known = bd.score(programs, new)["explained"].values, new.obs["kind"].values > 0
    assert explained[is_known].min() > 0.8
    assert 0 < explained[~is_known].max() < 0.7


@pytest.mark.parametrize("form", ["tpm.csv", "starcat.txt"])
def test_a_table_of_profiles_gives_least_squares_on_scaled_genes(form, tmp_path):
    data = mixed_cells((200,))
    counts, profiles = data.X.toarray(), data.varm["profiles"]
    counts /= counts.sum(axis=1, keepdims=True)
    scaled = profiles / counts.std(axis=0)[:, None]
    table = pd.DataFrame(1e6 * profiles if "tpm" in form else scaled, data.var_names, list("wxyz"))
    table.T.assign(foreign=1.0).to_csv(tmp_path / form, sep="," if "csv" in form else "\t")
    expected = np.array([nnls(scaled, row)[0] for row in counts / counts.std(axis=0)])
    for given in (tmp_path / form, table):
        scored = bd.score(given, data)
        assert_allclose(scored["scores"], expected / expected.sum(axis=1)[:, None], atol=1e-4)
    assert list(scored["program_name"].values) == list("wxyz")
    for bad, message in (
        (table - table.mean(), "z-scores"),
        (table.T.add_prefix("x"), "only 0 of"),
    ):
        with pytest.raises(bd.BlastError, match=message):
            bd.score(bad, data)


def test_the_reference_for_starcat_gives_our_usages_by_its_method():
    data = mixed_cells()
    programs = bd.programs(prepared(data), recurrence=False)
    table, counts = starcat_reference(programs)[data.var_names], data.X.toarray()
    amounts = np.array([nnls(table.T, row)[0] for row in counts / counts.std(axis=0)])
    assert np.abs(amounts / amounts.sum(axis=1)[:, None] - usages(programs, data)).mean() < 0.03


def test_new_data_must_be_one_study_of_cells(data, programs):
    with pytest.raises(bd.BlastError, match="replicate takes one"):
        bd.replicate(programs, prepared(data))
    for other in (data.to_df(), bd.prepare({"new": data}, None, counts=True)):
        with pytest.raises(bd.BlastError, match="cells=True"):
            bd.replicate(programs, other)
    with pytest.raises(bd.BlastError, match="only 8 of the 300 genes"):
        bd.replicate(programs, one_study(data[:, :8].copy()))
