"""Record a release: with it installed, run `python -m release.record COMMIT` in tests/.

The record has the stores that the release's program writes, and what the release reads in them.
"""

import json
import lzma
import shutil
import sys
import tarfile
import tempfile
import zlib
from importlib import import_module
from pathlib import Path

import numpy as np

import blast_dask as bd

RECORDS = Path(__file__).parent


def program_of(commit):
    return import_module(f"release.program_{commit}")


def unpack(commit, folder):
    """The folders of the release's input files and of its stores."""
    with tarfile.open(RECORDS / commit / "stores.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "files", folder / "stores"


def contents(stores):
    """Each variable of each store under this folder: its dimensions, shape and checksum."""
    found = {}
    for store in sorted(stores.rglob("*.zarr")):
        kind = json.loads((store / "zarr.json").read_text())["attributes"]["format"]
        tree = getattr(bd, f"open_{kind.removeprefix('blast-dask-')}")(store)
        for node in tree.subtree:
            for name, variable in node.to_dataset(inherit=False).variables.items():
                key = f"{store.relative_to(stores)}{node.path.rstrip('/')}/{name}"
                found[key] = [list(variable.dims), list(variable.shape), _checksum(variable.values)]
    return found


def _checksum(values):
    """Logs of counts are taken as they are read, so the sums of numbers allow for rounding."""
    if values.dtype.kind != "f":
        return [zlib.crc32("\0".join(map(str, values.ravel().tolist())).encode())]
    weights, values = 2 + np.sin(np.arange(values.size)), values.ravel().astype(float)
    parts = np.nan_to_num(values).clip(0), np.nan_to_num(-values).clip(0), np.isnan(values)
    return [float(weights @ part) for part in parts]


def record(commit):
    folder, program = RECORDS / commit, program_of(commit)
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        if not folder.exists():
            for each in (folder, files := root / "new/files", stores := root / "new/stores"):
                each.mkdir(parents=True)
            program.write_files(files)
            program.write_stores(files, stores)
            shutil.make_archive(str(folder / "stores"), "xztar", root / "new")
        found = contents(unpack(commit, root / "unpacked")[1])
    (folder / "contents.json.xz").write_bytes(lzma.compress(json.dumps(found).encode()))


if __name__ == "__main__":
    record(sys.argv[1])
