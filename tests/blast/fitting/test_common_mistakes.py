"""Slips that would otherwise give a plausible and wrong answer."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from support.fits import small_studies

import blast_dask as bd

GENES = [f"ENSG{number:011d}" for number in range(60)]
# Some of these tests give raw counts on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*look unlogged")
RANKS = {"shared_rank": 3, "specific_ranks": 1, "draws": 0}


@pytest.fixture(scope="module")
def counts():
    """Three studies whose samples have the same ids."""
    arrays = small_studies([40, 40, 45], len(GENES))
    return {
        name: pd.DataFrame(np.rint(np.exp(4 + y / 4)), [f"S{i}" for i in range(len(y))], GENES)
        for name, y in zip("abc", arrays, strict=True)
    }


@pytest.fixture(scope="module")
def fit(counts):
    return bd.fit(bd.prepare({name: counts[name] for name in "ab"}, None, counts=True), **RANKS)


def test_fit_refuses_tables_with_genes_in_rows(counts):
    tables = [counts[name].T for name in "ab"]
    with pytest.raises(bd.BlastError, match="genes in rows.*table.T"):
        bd.fit(tables, **RANKS)
    insisted = [xr.DataArray(table, dims=("obs", "gene")) for table in tables]
    assert bd.fit(insisted, **RANKS).sizes["gene"] == 40


def test_prepare_doubts_an_orientation_that_the_labels_contradict(counts):
    with pytest.warns(bd.BlastWarning, match="as asked, but its labels look like genes in columns"):
        bd.prepare([counts["a"]], None, genes_in="rows")


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_counts_that_were_not_declared_are_taken_for_counts(counts, kind):
    def prepared(**keywords):
        return bd.prepare([kind(counts["a"].to_numpy())], None, **keywords)["study_1/expression"]

    np.testing.assert_array_equal(prepared(), prepared(counts=True))
    assert prepared().max() < counts["a"].max().max() / 10


@pytest.mark.parametrize("function", [bd.project, bd.log_likelihood])
def test_new_samples_on_another_scale_are_noticed(counts, fit, function):
    raw = counts["c"]
    function(fit, bd.prepare([raw], None, like=fit), None)
    for data, sign in (
        (raw, "values above 23.3"),
        (bd.prepare([raw], None, counts=False), "counts=False"),
        (bd.prepare([raw], None, counts=True, rank_normal=True)["study_1"], "rank_normal=True"),
    ):
        with pytest.warns(bd.BlastWarning, match=f"{sign}.*like=fit"):
            function(fit, data, None)


def test_annotate_names_the_study_whose_labels_matched(counts, fit):
    with pytest.warns(bd.BlastWarning, match="5 samples are not in the fit.*study 'b'.*barcodes"):
        bd.annotate(anndata.AnnData(counts["c"]), fit, study="b")


def test_annotate_gives_no_scores_to_other_cells_with_the_same_barcodes():
    random = np.random.default_rng(0)
    barcodes = np.array([f"cell-{number}" for number in range(3000)])
    runs = {"a": barcodes[:200], "b": barcodes[200:400]}
    runs["new"] = random.choice(barcodes[200:], 200, replace=False)
    assert np.isin(runs["new"], runs["b"]).sum() > 5
    tables = {name: pd.DataFrame(random.normal(size=(200, 30)), own) for name, own in runs.items()}
    data = {name: anndata.AnnData(table.add_prefix("g")) for name, table in tables.items()}
    known = {name: data[name].to_df() for name in "ab"}
    fit = bd.fit(known, shared_rank=1, specific_ranks=0, draws=0)

    with pytest.raises(bd.BlastError, match="few labels.*'b'.*by chance.*project"):
        bd.annotate(data["new"], fit)
    mixed = anndata.concat([data["a"][:120], data["new"]])
    with pytest.warns(bd.BlastWarning, match="200 samples are not in the fit"):
        bd.annotate(mixed, fit)
    np.testing.assert_array_equal(
        mixed.obsm["X_blast"][:120], fit["estimates/a/shared_scores"][:120]
    )
    assert np.isnan(mixed.obsm["X_blast"][120:]).all()
    # A few cells of a study are no chance if nearly all that were given are known.
    few = anndata.concat([data["b"][:10], data["new"][~np.isin(runs["new"], runs["b"])][:2]])
    with pytest.warns(bd.BlastWarning, match="2 samples are not in the fit"):
        bd.annotate(few, fit)
    np.testing.assert_array_equal(few.obsm["X_blast"][:10], fit["estimates/b/shared_scores"][:10])


def test_annotate_tells_studies_apart_by_a_column(counts, fit):
    parts = {name: anndata.AnnData(counts[name]) for name in "ba"}
    with pytest.warns(UserWarning, match="not unique"):
        both = anndata.concat(parts, label="batch")
    bd.annotate(both, fit, study_key="batch")
    expected = np.vstack([fit[f"estimates/{name}/shared_scores"] for name in "ba"])
    np.testing.assert_array_equal(both.obsm["X_blast"], expected)


def test_a_gene_in_the_wrong_case_is_pointed_out(fit):
    with pytest.raises(bd.BlastError, match=f"but has '{GENES[3]}'"):
        bd.covariance(fit, GENES[3].lower())


def test_a_whole_simulation_is_not_studies():
    with pytest.raises(bd.BlastError, match=r"Pass its \.studies"):
        bd.fit(bd.simulate("small"))


def test_shares_of_variance_are_not_described_as_noise(fit):
    shares = bd.variance_explained(fit)
    assert not any(each.attrs for each in (shares, *shares.data_vars.values()))
