"""Record a release: with it installed, run `python -m release.record COMMIT` in tests/."""

import json
import lzma
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from release.program_93a448d import flattened, interface

# Each part of a record, and the function of the release's program that gives its answers.
PARTS = {
    "library": "library_answers",
    "commands": "command_answers",
    "analysis": "analysis_answers",
    "verdicts": "verdict_answers",
}


def program_of(commit):
    return import_module(f"release.program_{commit}")


def record(commit):
    folder, program = Path(__file__).parent / commit, program_of(commit)
    folder.mkdir()
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        files, stores = root / "kept/files", root / "kept/stores"
        for each in (files, stores, *(root / part for part in PARTS)):
            each.mkdir(parents=True)
        program.write_files(files)
        program.write_stores(files, stores)
        shutil.make_archive(str(folder / "stores"), "xztar", root / "kept")
        answers = {
            part: _listed(getattr(program, function)(files, stores, root / part))
            for part, function in PARTS.items()
            if hasattr(program, function)
        }
        if hasattr(program, "demo_answers"):
            answers["demo"] = _listed(program.demo_answers(root / "demo"))
    (folder / "answers.json.xz").write_bytes(lzma.compress(json.dumps(answers).encode()))
    (folder / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")


def _listed(answers):
    return {
        name: {"kind": values.dtype.kind, "shape": values.shape, "values": values.ravel().tolist()}
        for answer in answers
        for name, values in flattened(*answer)
    }


if __name__ == "__main__":
    record(sys.argv[1])
