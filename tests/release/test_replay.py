"""Programs and stores of release 93a448d keep working. Additions are free; changes are not."""

import json
import lzma
import tarfile
from pathlib import Path

import numpy as np
import pytest

from release import program

RECORD = Path(__file__).parent / "93a448d"
INTERFACE = json.loads((RECORD / "interface.json").read_text())
# Another processor or BLAS rounds float32 products differently.
TOLERANCE = 1e-4

# A later release may warn of more.
pytestmark = pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(RECORD / "stores.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module", params=["old", pytest.param("new", marks=pytest.mark.slow)])
def stores(request, released, tmp_path_factory):
    if request.param == "old":
        return released / "stores"
    folder = tmp_path_factory.mktemp("new")
    program.write_stores(released / "files", folder)
    return folder


def assert_as_recorded(part, answers):
    recorded = json.loads(lzma.decompress((RECORD / "answers.json.xz").read_bytes()))[part]
    found = dict(pair for answer in answers for pair in program.flattened(*answer))
    assert not recorded.keys() - found.keys()
    for name, then in recorded.items():
        now, expected = found[name], np.reshape(then["values"], then["shape"])
        assert now.dtype.kind == then["kind"], name
        # How many sweeps a solver takes is not part of the answer.
        if "('sweep',)" in name:
            continue
        assert now.shape == expected.shape, name
        if then["kind"] == "f":
            reach = TOLERANCE * np.nanmax(np.abs(expected), initial=0)
            np.testing.assert_allclose(now, expected, rtol=0, atol=reach, err_msg=name)
        else:
            assert now.tolist() == expected.tolist(), name


def test_the_functions_give_the_recorded_answers(released, stores, tmp_path):
    assert_as_recorded("library", program.library_answers(released / "files", stores, tmp_path))


def test_the_commands_give_the_recorded_answers(released, stores, tmp_path):
    assert_as_recorded("commands", program.command_answers(released / "files", stores, tmp_path))


@pytest.mark.slow
def test_the_demo_writes_what_it_wrote(tmp_path):
    assert_as_recorded("demo", program.demo_answers(tmp_path))


@pytest.mark.parametrize("name", INTERFACE["functions"])
def test_a_function_takes_every_call_that_it_took(name):
    then, now = INTERFACE["functions"][name], program.interface()["functions"][name]
    by_position = [each[:2] for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert [each[:2] for each in now[: len(by_position)]] == by_position
    # A parameter keeps its default, or gains one; a new one must have one.
    required = [each for each in then if "empty" in each[2]]
    assert all(each in now for each in then if each not in required)
    assert all(each[:2] in [other[:2] for other in now] for each in required)
    assert all(each in required for each in now if "empty" in each[2])


@pytest.mark.parametrize("name", INTERFACE["commands"])
def test_a_command_takes_every_option_that_it_took(name):
    then, now = INTERFACE["commands"][name], program.interface()["commands"][name]
    for flag, option in then.items():
        assert (now[flag]["values"], now[flag]["default"]) == (option["values"], option["default"])
        assert now[flag]["required"] <= option["required"]
        assert set(option["choices"]) <= set(now[flag]["choices"]) or not now[flag]["choices"]
    assert not [flag for flag in now.keys() - then.keys() if now[flag]["required"]]


def test_errors_keep_their_base_classes():
    now = program.interface()["classes"]
    for name, bases in INTERFACE["classes"].items():
        assert set(bases) <= set(now[name])
