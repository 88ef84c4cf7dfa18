"""The stores of every release open whole, and programs that follow its manual run.

Defaults and answers may change from release to release; CHANGELOG.md says how.
"""

import json
import lzma
from functools import cache

import numpy as np
import pytest
import xarray as xr

from release.record import RECORDS, contents, program_of, unpack

RELEASES = {
    "93a448d": ["library", "command"],
    "283e7eb": ["library", "command", "analysis", "verdict"],
    "79ea9f9": ["library", "command", "analysis"],
}

# A later release may warn of more.
pytestmark = pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")


@pytest.fixture(scope="module")
def stores_of(tmp_path_factory):
    """From a release to its files, and the stores that it wrote or that are written now."""

    @cache
    def folders(commit, age):
        folder = tmp_path_factory.mktemp(f"{commit}-{age}")
        if age == "old":
            return unpack(commit, folder)
        files, _ = folders(commit, "old")
        program_of(commit).write_stores(files, folder)
        return files, folder

    return folders


@pytest.mark.parametrize("commit", RELEASES)
def test_a_released_store_opens_whole(stores_of, commit):
    recorded = json.loads(lzma.decompress((RECORDS / commit / "contents.json.xz").read_bytes()))
    found = contents(stores_of(commit, "old")[1])
    assert not recorded.keys() - found.keys()
    for name, (dims, shape, checksum) in recorded.items():
        assert found[name][:2] == [dims, shape], name
        rounding = 1e-6 if len(checksum) > 1 else 0
        np.testing.assert_allclose(found[name][2], checksum, rounding, err_msg=name)


def assert_runs(answers):
    """Every answer can be computed, every command succeeds, and every claim holds."""
    for name, answer in answers:
        for part in answer if isinstance(answer, tuple | list) else [answer]:
            if name.startswith("status"):
                assert part == 0, name
            elif isinstance(part, bool | np.bool_):
                assert part, name
            elif isinstance(part, xr.DataTree | xr.Dataset | xr.DataArray):
                part.compute()


@pytest.mark.parametrize("age", ["old", pytest.param("new", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("commit", "part"), [(c, p) for c in RELEASES for p in RELEASES[c]])
def test_a_released_program_runs(stores_of, commit, part, age, tmp_path):
    answers = getattr(program_of(commit), f"{part}_answers")
    assert_runs(answers(*stores_of(commit, age), tmp_path))
