"""Record a release: with it installed, run `python -m release.record FOLDER` in tests/."""

import json
import lzma
import shutil
import sys
import tempfile
from pathlib import Path

from release import program


def record(folder):
    folder.mkdir()
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        names = "kept/files", "kept/stores", "library", "commands", "demo"
        files, stores, library, commands, demo = (root / name for name in names)
        for each in (files, stores, library, commands):
            each.mkdir(parents=True)
        program.write_files(files)
        program.write_stores(files, stores)
        shutil.make_archive(str(folder / "stores"), "xztar", root / "kept")
        answers = {
            "library": _listed(program.library_answers(files, stores, library)),
            "commands": _listed(program.command_answers(files, stores, commands)),
            "demo": _listed(program.demo_answers(demo)),
        }
    (folder / "answers.json.xz").write_bytes(lzma.compress(json.dumps(answers).encode()))
    (folder / "interface.json").write_text(json.dumps(program.interface(), indent=1) + "\n")


def _listed(answers):
    return {
        name: {"kind": values.dtype.kind, "shape": values.shape, "values": values.ravel().tolist()}
        for answer in answers
        for name, values in program.flattened(*answer)
    }


if __name__ == "__main__":
    record(Path(sys.argv[1]))
