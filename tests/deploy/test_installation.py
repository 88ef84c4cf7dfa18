"""An install with no extra goes from files to a report, in a clean environment."""

import os
import subprocess
import sys

import anndata
import pandas as pd
import pytest
from support.deployment import ROOT
from support.pages import data_of

import blast_dask as bd


@pytest.mark.parametrize(("source", "has_compiler"), [("wheel", True), ("git", False)])
def test_installed_package_runs_the_demo_and_analyze(source, has_compiler, tmp_path):
    def run(*command):
        environment = os.environ | ({} if has_compiler else {"CC": "no-such-compiler"})
        subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=1200)

    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        requirement = f"git+{ROOT.as_uri()}"
    run(sys.executable, "-m", "venv", "clean")
    run(tmp_path / "clean/bin/pip", "install", "--no-compile", requirement)
    loops = list(tmp_path.glob("clean/lib/*/site-packages/blast_dask/**/*.so"))
    assert len(loops) == has_compiler * len(list(ROOT.glob("blast_dask/**/*.pyx")))
    run(tmp_path / "clean/bin/blast-dask", "demo", "--fit")
    assert bd.open_fit(tmp_path / "blast-demo/demo-fit.zarr")["posterior"].sizes["draw"] == 200
    run(tmp_path / "clean/bin/blast-dask", "demo")
    table = pd.read_csv(tmp_path / "blast-demo/study_2.tsv", sep="\t", index_col=0)
    anndata.AnnData(table.T).write_h5ad(tmp_path / "cells.h5ad")
    run(
        tmp_path / "clean/bin/blast-dask",
        "analyze",
        "blast-demo/study_1.tsv",
        "cells.h5ad",
        "-o",
        "out",
    )
    assert data_of(tmp_path / "out/report.html")["grid"]["studies"] == ["study_1", "cells"]
    table.to_excel(tmp_path / "table.xlsx")
    command = [tmp_path / "clean/bin/blast-dask", "prepare", "table.xlsx", "-o", "excel.zarr"]
    hint = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert 'pip install "openpyxl>=' in hint
