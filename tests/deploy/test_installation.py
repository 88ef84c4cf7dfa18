"""What a user installs runs the demo, in a clean environment outside the checkout."""

import subprocess
import sys

import pytest
from support.deployment import ROOT

import blast_dask as bd


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_runs_the_demo(source, tmp_path):
    def run(*command):
        subprocess.run(command, cwd=tmp_path, check=True, timeout=1200)

    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        requirement = f"git+{ROOT.as_uri()}"
    run(sys.executable, "-m", "venv", "clean")
    run(tmp_path / "clean/bin/pip", "install", "--no-compile", requirement)
    run(tmp_path / "clean/bin/blast-dask", "demo")
    assert bd.open_fit(tmp_path / "blast-demo/demo-fit.zarr")["posterior"].sizes["draw"] == 200
