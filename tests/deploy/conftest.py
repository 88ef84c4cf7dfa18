import pytest

import blast_dask as bd


@pytest.fixture(scope="session")
def studies(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "studies.zarr"
    bd.simulate("small", path, studies=2, samples=60, genes=300)
    return path


@pytest.fixture(scope="session")
def local_fit(studies):
    """What every deployment must reproduce, with the default settings."""
    return bd.fit(bd.open_studies(studies), studies.with_name("fit.zarr")).load()
