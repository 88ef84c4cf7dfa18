import pytest
from support.deployment import OF_CELLS
from support.mixtures import mixed_cells

import blast_dask as bd
from blast_dask.cli.main import main


@pytest.fixture(scope="session")
def studies(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "studies.zarr"
    bd.simulate("small", path, studies=2, samples=60, genes=300)
    return path


@pytest.fixture(scope="session")
def local_fit(studies):
    """What every deployment must reproduce, with the default settings."""
    return bd.fit(bd.open_studies(studies), studies.with_name("fit.zarr")).load()


@pytest.fixture(scope="session")
def tables(studies, tmp_path_factory):
    """A folder with study_1.tsv and study_2.tsv."""
    folder = tmp_path_factory.mktemp("tables")
    for name, study in bd.open_studies(studies).children.items():
        study["expression"].to_pandas().T.to_csv(folder / f"{name}.tsv", sep="\t")
    return folder


@pytest.fixture(scope="session")
def local_analysis(tables, tmp_path_factory):
    """The folder that `analyze` must reproduce on every deployment."""
    folder = tmp_path_factory.mktemp("analysis")
    assert main(["analyze", *map(str, sorted(tables.iterdir())), f"--output={folder}"]) == 0
    return folder


@pytest.fixture(scope="session")
def cells(tmp_path_factory):
    """A folder with cells.h5ad."""
    folder = tmp_path_factory.mktemp("cells")
    mixed_cells().write_h5ad(folder / "cells.h5ad")
    return folder


@pytest.fixture(scope="session")
def local_cell_analysis(cells, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cell_analysis")
    assert main(["analyze", str(cells / "cells.h5ad"), *OF_CELLS, f"--output={folder}"]) == 0
    return folder
