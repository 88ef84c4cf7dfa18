"""Slips that would otherwise give a plausible and wrong answer."""

from contextlib import nullcontext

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


@pytest.fixture(scope="module")
def runs():
    """Three runs draw their barcodes from one list. The fit has one, and a tenth of another."""
    random, found = np.random.default_rng(0), {}
    for name in ("whole", "sampled", "new"):
        numbers = random.choice(737_280, 3000, replace=False)
        labels = [
            np.base_repr(n, 4).zfill(16).translate(str.maketrans("0123", "ACGT")) for n in numbers
        ]
        found[name] = pd.DataFrame(random.normal(size=(3000, 30)), labels).add_prefix("g")
    found["sampled"] = found["sampled"].drop(found["whole"].index, errors="ignore")
    known = {"whole": found["whole"], "sampled": found["sampled"][::10]}
    return found, bd.fit(known, shared_rank=1, specific_ranks=0, draws=0)


def test_annotate_gives_no_scores_to_other_cells_with_the_same_barcodes(runs):
    tables, fit = runs
    new = tables["new"].drop(tables["sampled"].index, errors="ignore")
    shared = new.index.isin(tables["whole"].index).sum()
    assert shared > 5
    with pytest.raises(bd.BlastError, match=f"{shared} cells.*'whole'.*by chance.*project"):
        bd.annotate(anndata.AnnData(new), fit)
    mixed = anndata.AnnData(pd.concat([tables["sampled"][:500:10], new]))
    with pytest.warns(bd.BlastWarning) as said:
        bd.annotate(mixed, fit)
    assert "by chance" in str(said[0].message)
    expected = fit["estimates/sampled/shared_scores"][:50]
    np.testing.assert_array_equal(mixed.obsm["X_blast"][:50], expected)
    assert np.isnan(mixed.obsm["X_blast"][50:]).all()


@pytest.mark.parametrize("cells", [1, 100, 2000])
def test_annotate_scores_the_fitted_sample_of_some_cells(runs, cells):
    tables, fit = runs
    some = anndata.AnnData(tables["sampled"][:cells])
    with pytest.warns(bd.BlastWarning, match="not in the fit") if cells > 1 else nullcontext():
        bd.annotate(some, fit)
    found = some.obsm["X_blast"][::10]
    np.testing.assert_array_equal(found, fit["estimates/sampled/shared_scores"][: len(found)])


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
