"""Analysis, pictures and files, against dense answers."""

import subprocess
import sys
from pathlib import Path

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from support.pages import data_of
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli.main import main

NAMES = ["<script>", "=1+1", "a$b$", r"$\bad$"]


def frames(count=3):
    random = np.random.default_rng(0)
    genes, shared = [*NAMES, *(f"g{j}" for j in range(76))], random.normal(size=(2, 80))
    return [
        pd.DataFrame(
            random.normal(size=(60, 3)) @ np.r_[shared, random.normal(size=(1, 80))]
            + random.normal(size=(60, 80)),
            [*NAMES, *(f"s{i}" for i in range(56))],
            genes,
        )
        for _ in range(count)
    ]


def fitted(store=None, **options):
    options = {"shared_rank": 2, "specific_ranks": [1, 2, 0], "draws": 200} | options
    return bd.fit(dict(zip(NAMES, frames(), strict=False)), store, **options)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "fit.zarr"
    fitted(path)
    return str(path)


def test_shares_match_the_covariance(store):
    total = np.trace(
        bd.covariance(store, part="total", study="=1+1", misfit=False)["estimate"].values
    )
    shared = np.trace(bd.covariance(store, misfit=False)["estimate"].values)
    assert np.isclose(bd.variance_explained(store)["shared"].sel(study="=1+1"), shared / total)
    by_factor = bd.variance_explained(store, "factor").sum(["shared_factor", "specific_factor"])
    for shares in (by_factor, bd.variance_explained(store, "gene")):
        assert np.allclose(sum(shares.values()), 1)


@pytest.mark.parametrize("noise", ["pooled", "per-study"])
def test_rotation_keeps_covariances_and_new_draws_follow(noise, tmp_path):
    fit = fitted(tmp_path / "fit.zarr", noise=noise)
    rotated = bd.rotate(fit)
    before, after = (bd.covariance(f, part="total", study="=1+1") for f in (fit, rotated))
    assert np.allclose(before.to_dataarray(), after.to_dataarray(), atol=1e-4)
    draws = rotated["posterior/shared_loadings"]
    assert draws.chunks
    assert draws.compute().dtype == np.float32
    loadings = rotated["estimates/shared_loadings"].values
    assert (
        np.abs(bd.sample(rotated)["posterior/shared_loadings"][0].mean("draw") - loadings).max()
        < 0.1
    )
    turns = [
        np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for a in np.arange(0, 2, 0.01)
    ]
    assert np.argmax([((loadings @ t) ** 2).var(0).sum() for t in turns]) == 0


@pytest.mark.parametrize("interval", ["draws", "analytic"])
def test_network_equals_brute_force(store, interval, monkeypatch):
    set_sizes(monkeypatch, network_block_genes=16, network_group_bytes=2**16)
    dense = bd.correlation(store, interval=interval).compute()
    for threshold in (0.05, 0.5):
        keep = (abs(dense["estimate"]) > threshold) & (dense["lower"] * dense["upper"] > 0)
        rows, columns = np.nonzero(np.triu(keep, 1))
        found = bd.network(store, threshold=threshold, interval=interval)
        assert list(found["source"].values) == list(dense["gene"].values[rows])
        assert list(found["target"].values) == list(dense["gene"].values[columns])
        assert np.allclose(found["lower"], dense["lower"].values[rows, columns], atol=1e-5)
    with pytest.raises(bd.BlastError, match="Raise the threshold"):
        bd.network(store, max_edges=3)


def test_names_stay_text_and_files_are_kept(store, tmp_path):
    for suffix, read in [("gexf", nx.read_gexf), ("graphml", nx.read_graphml)]:
        path = str(tmp_path / f"n.{suffix}")
        assert main(["network", store, "-o", path, "--threshold", "0.05"]) == 0
        assert set(NAMES) <= set(read(path))
    assert [main(["export", store, "-o", str(tmp_path)]) for _ in range(2)] == [0, 1]
    for table in ("shared_loadings", "_1_1.scores"):
        assert list(pd.read_csv(tmp_path / f"{table}.csv").iloc[:3, 0]) == [
            "<script>",
            "'=1+1",
            "a$b$",
        ]
    bd.plot.correlation(store, NAMES).savefig(tmp_path / "mathematics_would_fail.png")


def test_report_without_shared_factors_draws_or_credentials(tmp_path):
    fit = fitted(shared_rank=0, draws=0)
    fit.attrs["warnings"] = ["see s3://me:hunter2@bucket/a"]
    page = bd.report(fit, tmp_path / "r.html").read_text()
    assert "<script>" in data_of(tmp_path / "r.html")["sets"][0]["sample_names"]
    assert "<script>" not in page[: page.index("</script>")]
    assert "hunter2" not in page


def test_annotate_matches_by_label(store):
    fit, adata = bd.open_fit(store), anndata.AnnData(frames()[1].iloc[::-1, ::-1])
    with pytest.raises(bd.BlastError, match="which study"):
        bd.annotate(adata, fit)
    bd.annotate(adata, fit, study="=1+1")
    assert np.array_equal(adata.obsm["X_blast"][::-1], fit["estimates/=1+1/shared_scores"])
    assert np.array_equal(adata.varm["blast_loadings"][::-1], fit["estimates/shared_loadings"])


def run(*arguments):
    return subprocess.check_output([sys.executable, *map(str, arguments)], text=True)


@pytest.mark.slow
def test_examples(tmp_path):
    names = ["sc_celseq2", "sc_dropseq", *(f"sc_celseq2_5cl_p{plate}" for plate in (1, 2, 3))]
    for name, frame in zip(names, frames(5), strict=True):
        counts = np.exp(4 + frame / 4).astype(int).T
        counts.to_csv(tmp_path / f"{name}.count.csv.gz", index_label=False)
        lines = pd.DataFrame({"cell_line_demuxlet": NAMES * 15}, frame.index)
        lines.to_csv(tmp_path / f"{name}.metadata.csv.gz", index_label=False)
    examples, out = Path(__file__).parents[3] / "examples", tmp_path / "out"
    run(examples / "cellbench.py", tmp_path, out, "--top-genes", 70)
    assert nx.read_gexf(out / "network.gexf").number_of_edges()
    assert "shared_covariance" in run(examples / "xarray_and_arviz.py", out / "fit.zarr")


@pytest.mark.slow
def test_demo_ends_with_a_report(tmp_path):
    assert (
        "demo-report.html"
        in run("-m", "blast_dask", "demo", "--fit", "-o", tmp_path).splitlines()[-1]
    )
    assert len(data_of(tmp_path / "demo-report.html")["sets"]) == 6


@pytest.mark.parametrize(("count", "shared", "specific"), [(1, 1, 0), (50, 2, 1)])
def test_report_of_one_study_and_of_many(count, shared, specific, tmp_path):
    fit = bd.fit(frames(count), shared_rank=shared, specific_ranks=specific, draws=0)
    data = data_of(bd.report(bd.rotate(fit), tmp_path / "r.html"))
    assert len(data["fit"]["variance"]["shared"]) == count
    assert len(data["sets"]) == 1 + min(count, 12) * specific
