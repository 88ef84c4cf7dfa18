"""The raw sums of pseudobulk, as DESeq2 takes them."""

import anndata
import numpy as np
import pandas as pd

import blast_dask as bd


def test_pseudobulk_is_exported_with_its_raw_sums(tmp_path):
    random, cells = np.random.default_rng(0), [f"c{n}" for n in range(120)]
    counts = pd.DataFrame(random.poisson(5, (120, 30)), cells).add_prefix("g")
    obs = pd.DataFrame({"donor": np.repeat(list("abcd"), 30)}, cells)
    prepared = bd.prepare(anndata.AnnData(counts, obs), None, cells=True, group_by="donor")
    bd.pseudobulk(prepared, tmp_path / "bulk.zarr")
    bd.export(tmp_path / "bulk.zarr", tmp_path)
    sums, samples = (
        pd.read_csv(tmp_path / f"pseudobulk.{kind}.csv", index_col=0)
        for kind in ("counts", "samples")
    )
    expected = counts.groupby(obs["donor"]).sum().T
    pd.testing.assert_frame_equal(sums, expected, check_names=False)
    assert list(samples.index) == list(sums)
