"""The index: one file with a copy of every small key that opening a store reads.

It lies inside an array's folder, where Zarr does not look for groups, and where any release that
replaces the store removes it. The draws have their own, since `sample` replaces them alone.
"""

import base64
import gzip
import json
import uuid
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from blast_dask.store.location import Location
from blast_dask.store.problems import DamagedError

_NAME = "index.json.gz"


def hosts_in(manifest: Mapping[str, list[str]]) -> list[str]:
    """The arrays in whose folders a store with these arrays keeps its index."""
    hosts = (("", "gene"), ("var", "gene"), ("posterior", "chain"))
    return [
        f"{group}/{name}".lstrip("/") for group, name in hosts if name in manifest.get(group, ())
    ]


def host_of(key: str, hosts: list[str]) -> str | None:
    """Which of these hosts has the copy of a key."""
    for_draws = key.startswith("posterior/") and "posterior/chain" in hosts
    return "posterior/chain" if for_draws else next((h for h in hosts if h.endswith("gene")), None)


def pack_index(host: str, copies: Mapping[str, bytes]) -> tuple[str, bytes]:
    """The key and the bytes of an index."""
    text = json.dumps({key: base64.b64encode(data).decode() for key, data in copies.items()})
    return f"{host}/{_NAME}", gzip.compress(text.encode(), compresslevel=1, mtime=0)


def has_index(root: Location) -> bool:
    try:
        return any((root / host / _NAME).exists() for host in ("gene", "var/gene"))
    except PermissionError:
        # A server that may not be listed calls an absent key forbidden.
        return False


def read_index(root: Location, hosts: Iterable[str]) -> dict[str, bytes]:
    """The copies by key. An index that is absent or damaged gives none."""

    def read(host: str) -> dict[str, bytes]:
        try:
            texts = json.loads(gzip.decompress((root / host / _NAME).read() or b""))
        except (ValueError, EOFError, gzip.BadGzipFile, zlib.error):
            return {}
        return {key: base64.b64decode(text) for key, text in texts.items()}

    return {key: data for found in root.each(read, hosts) for key, data in found.items()}


@dataclass(frozen=True)
class Originals:
    """The keys of one group for which copies were used, each with the checksum of its copy."""

    root: Location = field(compare=False)
    checksums: dict[str, int] = field(compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def check(self) -> None:
        """Raise if any is lost or differs. Each process looks once."""
        _check(self)


@lru_cache(maxsize=4096)
def _check(originals: Originals) -> None:
    def compare(key: str) -> None:
        found = (originals.root / key).read()
        if found is None:
            raise DamagedError.at(originals.root / key, "this part is lost")
        if zlib.crc32(found) != originals.checksums[key]:
            problem = (
                "this part has changed since the store was written (if you changed it yourself, "
                f"delete the file {_NAME} in the store's folders gene and posterior/chain)"
            )
            raise DamagedError.at(originals.root / key, problem)

    originals.root.each(compare, originals.checksums)
