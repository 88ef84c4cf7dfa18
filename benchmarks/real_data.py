"""The public data sets, from a folder shared/data beside the checkout, prepared in memory."""

import warnings
from functools import cache
from pathlib import Path

import pandas as pd
import xarray as xr

import blast_dask as bd

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
HALLMARKS = FOLDER / "gene_sets" / "h.all.v7.0.symbols.gmt"


@cache
def ovarian() -> dict[str, pd.DataFrame]:
    """The 1,620 genes that the three studies have."""
    return _tables("ovarian", min_studies=None, missing="mean")


@cache
def cellbench(top_genes: int | None = 2000) -> dict[str, pd.DataFrame]:
    return _tables("cellbench", counts=True, top_genes=top_genes)


@cache
def six_ovarian() -> xr.DataTree:
    """With their gaps, and the genes that any two have."""
    return _prepared("ovarian*", min_studies=2, missing="keep")


@cache
def kang_control() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The counts of unstimulated blood cells, and each cell's donor and type."""
    import anndata

    _require_folder()
    cells = anndata.read_h5ad(FOLDER / "kang/control.h5ad")
    return cells.to_df(), cells.obs[["donor", "cell_type"]].astype(str)


def cell_lines(study: str) -> pd.Series:
    sheet = pd.read_csv(FOLDER / "cellbench/meta/samples.tsv", sep="\t", index_col="sample")
    return sheet.loc[sheet["study"] == study, "cell_line_demuxlet"]


def as_analyze_would(name: str) -> xr.DataTree:
    """With gaps kept. Of the bladder batches, the three that can spare samples."""
    if name == "bladder":
        sheet = FOLDER / "bladder/samples.csv"
        return _prepared(name, samples=sheet, group_by="batch").drop_nodes(["3", "4"])
    if name == "cellbench":
        return _prepared(name, counts=True, top_genes=5000)
    return _prepared(name, min_studies=2, missing="keep")


def _tables(name: str, **keywords: object) -> dict[str, pd.DataFrame]:
    studies = _prepared(name, **keywords).children
    return {study: node["expression"].to_pandas() for study, node in studies.items()}


def _require_folder() -> None:
    if not FOLDER.is_dir():
        raise SystemExit(f"This case needs the real data in {FOLDER}; see docs/code-map.md.")


def _prepared(name: str, **keywords: object) -> xr.DataTree:
    _require_folder()
    files = [*FOLDER.glob(f"{name}/*.tsv.gz"), *FOLDER.glob(f"{name}/expression.csv.gz")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BlastWarning)
        return bd.prepare(sorted(files), None, **keywords)
