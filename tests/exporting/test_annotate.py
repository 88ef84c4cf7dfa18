"""The columns that `annotate` gives to scanpy."""

import anndata
import numpy as np

import blast_dask as bd


def test_each_program_gets_a_named_column_that_can_be_saved(subsets, found, tmp_path):
    study = subsets[0]["study_1"]["expression"].to_pandas()[::-1]
    data = anndata.AnnData(study, obs={"mine": np.arange(len(study))} | {"obs_names": study.index})
    bd.annotate(data, found, study="study_1")
    data.write_h5ad(tmp_path / "annotated.h5ad")
    data = anndata.read_h5ad(tmp_path / "annotated.h5ad")
    table = data.uns["blast_programs"]
    assert table["column"][1] == f"blast 1: {table['program_name'][1]}"
    scores = found["studies/study_1/scores"].to_numpy()[::-1]
    np.testing.assert_array_equal(data.obs[table["column"]], scores)
    bd.annotate(data, found.isel(program=[0]), study="study_1")
    assert [name[:8] for name in data.obs] == ["mine", "blast 0:"]
