"""Real files, against what pandas, SciPy and anndata read from them."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

import blast_dask as bd


def by_gene(path, sep="\t", **options):
    return pd.read_csv(path, sep=sep, index_col=0, keep_default_na=False, **options).T


def cell_ranger(path):
    folder = path.with_name("10x_v3")
    labels = (pd.read_table(folder / f"{n}.tsv.gz", header=None) for n in ("barcodes", "features"))
    values = scipy.io.mmread(folder / "matrix.mtx.gz", spmatrix=False).toarray().T
    return pd.DataFrame(values, next(labels)[0], next(labels)[1])


def htseq(path):
    return by_gene(path).filter(regex="^(?!__|ERCC-)").set_axis(["htseq_counts"])


READERS = {
    "10x_pbmc68k_reduced.h5ad": lambda p: pytest.importorskip("anndata").read_h5ad(p).to_df(),
    "10x_v3": cell_ranger,
    "10x_v3_filtered_feature_bc_matrix.h5": cell_ranger,
    "GSE60450_Lactation-GenewiseCounts.txt": lambda p: by_gene(p).drop("Length"),
    "all_aml_train.gct": lambda p: by_gene(p, skiprows=2).drop("Description"),
    "htseq_counts.tsv": htseq,
    "sc_dropseq.count.csv.gz": lambda p: by_gene(p, sep=","),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.filterwarnings("ignore:.*(look unlogged|far from)")
def test_real_files_match_an_independent_reader(shared, name):
    path = shared / "data/formats" / name
    found, expected = (
        bd.prepare({"a": path}, None, counts=False)["a"]["expression"],
        READERS[name](path),
    )
    assert list(found["obs"].values) == list(expected.index)
    assert list(found["gene"].values) == list(map(str, expected.columns))
    np.testing.assert_array_equal(found, expected.to_numpy(np.float32))


def test_a_series_matrix_without_rows_is_refused(shared):
    with pytest.raises(bd.BlastError, match=r"no rows.*supplementary files"):
        bd.prepare(shared / "data/formats/GSE99709_series_matrix.txt.gz", None)


def test_array_platforms_are_matched_and_filled(shared):
    paths = sorted((shared / "data/ovarian").glob("*.tsv.gz"))
    with pytest.warns(bd.BlastWarning, match="are lost"):
        tree = bd.prepare(paths, None, missing="mean", min_studies=3)
    lost, scales = tree.attrs["preparation"]["warnings"]
    assert "'GSE51088' keeps 1,620 of 8,211" in lost
    assert "different scales" in scales
    assert all(path.name.split(".")[0] in scales for path in paths)
    assert tree.sizes["gene"] == 1620
    raw = pd.read_table(paths[-1], index_col=0)[tree["gene"].values]
    np.testing.assert_allclose(tree["GSE8842"]["expression"], raw.fillna(raw.mean()), atol=1e-6)
    assert (
        tree.attrs["preparation"]["studies"]["GSE8842"]["filled_values"] == raw.isna().sum().sum()
    )
