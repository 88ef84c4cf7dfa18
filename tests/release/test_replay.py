"""Programs and stores of every release keep working. Additions are free; changes are not."""

import json
import lzma
import re
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from release.program_93a448d import demo_answers, flattened, interface
from release.record import PARTS, program_of

RECORDS = Path(__file__).parent
RELEASES = {
    "93a448d": ["library", "commands"],
    "283e7eb": ["library", "commands", "analysis", "verdicts"],
}
INTERFACES = {c: json.loads((RECORDS / c / "interface.json").read_text()) for c in RELEASES}
# Another processor or BLAS rounds float32 products differently.
TOLERANCE = 1e-4
# The released agreement confirmed itself on noise. A status may now be less sure, or surer, but
# never the opposite.
CORRECTED = re.compile(r": (agreement|status)\b")

# A later release may warn of more.
pytestmark = pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")


@pytest.fixture(scope="module")
def stores_of(tmp_path_factory):
    """From a release to its files, and the stores that it wrote or that are written now."""

    @cache
    def folders(commit, age):
        folder = tmp_path_factory.mktemp(f"{commit}-{age}")
        if age == "new":
            files, _ = folders(commit, "old")
            program_of(commit).write_stores(files, folder)
            return files, folder
        with tarfile.open(RECORDS / commit / "stores.tar.xz") as archive:
            archive.extractall(folder, filter="data")
        return folder / "files", folder / "stores"

    return folders


def assert_as_recorded(commit, part, answers):
    recorded = json.loads(lzma.decompress((RECORDS / commit / "answers.json.xz").read_bytes()))
    found = dict(pair for answer in answers for pair in flattened(*answer))
    assert not recorded[part].keys() - found.keys()
    for name, then in recorded[part].items():
        now, expected = found[name], np.reshape(then["values"], then["shape"])
        assert now.dtype.kind == then["kind"], name
        # How many sweeps a solver takes is not part of the answer.
        if "('sweep',)" in name:
            continue
        # A table may gain columns after those that it had.
        now = now[: len(expected)] if name.endswith(": columns") else now
        assert now.shape == expected.shape, name
        if part == "verdicts" and CORRECTED.search(name):
            changes = map(set, zip(now.ravel(), expected.ravel(), strict=True))
            assert {"active", "absent"} not in changes, name
        elif then["kind"] == "f":
            reach = TOLERANCE * np.nanmax(np.abs(expected), initial=0)
            np.testing.assert_allclose(now, expected, rtol=0, atol=reach, err_msg=name)
        else:
            assert now.tolist() == expected.tolist(), name


@pytest.mark.parametrize("age", ["old", pytest.param("new", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("commit", "part"), [(c, p) for c in RELEASES for p in RELEASES[c]])
def test_a_released_program_gets_the_recorded_answers(stores_of, commit, part, age, tmp_path):
    answers = getattr(program_of(commit), PARTS[part])
    assert_as_recorded(commit, part, answers(*stores_of(commit, age), tmp_path))


@pytest.mark.slow
def test_the_demo_writes_what_it_wrote(tmp_path):
    assert_as_recorded("93a448d", "demo", demo_answers(tmp_path))


def released(kind):
    return [(commit, name) for commit in RELEASES for name in INTERFACES[commit][kind]]


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.mark.parametrize(("commit", "name"), released("functions"))
def test_a_function_takes_every_call_that_it_took(today, commit, name):
    then, now = INTERFACES[commit]["functions"][name], today["functions"][name]
    by_position = [each[:2] for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert [each[:2] for each in now[: len(by_position)]] == by_position
    # A parameter keeps its default, or gains one; a new one must have one.
    required = [each for each in then if "empty" in each[2]]
    assert all(each in now for each in then if each not in required)
    assert all(each[:2] in [other[:2] for other in now] for each in required)
    assert all(each in required for each in now if "empty" in each[2])


@pytest.mark.parametrize(("commit", "name"), released("commands"))
def test_a_command_takes_every_option_that_it_took(today, commit, name):
    then, now = INTERFACES[commit]["commands"][name], today["commands"][name]
    for flag, option in then.items():
        assert (now[flag]["values"], now[flag]["default"]) == (option["values"], option["default"])
        assert now[flag]["required"] <= option["required"]
        assert set(option["choices"]) <= set(now[flag]["choices"]) or not now[flag]["choices"]
    assert not [flag for flag in now.keys() - then.keys() if now[flag]["required"]]


@pytest.mark.parametrize(("commit", "name"), released("classes"))
def test_an_error_keeps_its_base_classes(today, commit, name):
    assert set(INTERFACES[commit]["classes"][name]) <= set(today["classes"][name])
