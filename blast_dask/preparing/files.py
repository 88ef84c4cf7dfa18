"""Input files, local or remote, in a form that a worker can open again."""

import bz2
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import fsspec

from blast_dask.errors import BlastError, import_extra
from blast_dask.store.location import Location, StorageOptions, redact

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
# What object stores, SFTP and memory give. HTTP's Last-Modified is too coarse to go by.
_VERSION_MARKS = ("ETag", "etag", "generation", "md5Hash", "mtime", "created")
_DECODING_ERRORS = (
    *(OSError, EOFError, ValueError, LookupError, TypeError, SyntaxError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)


@dataclass(frozen=True)
class File:
    """A file or folder. `label` is its name in messages, and holds no credential."""

    address: str = field(repr=False)
    label: str
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, path: "str | os.PathLike[str]", options: StorageOptions = None) -> "File":
        text = os.fspath(path).removeprefix("file://")
        if "://" not in text:
            # Absolute, because workers have other working directories.
            return cls(os.path.abspath(os.path.expanduser(text)) if text else "", text)
        if text.startswith("s3://"):
            import_extra("s3fs", "s3", "A file on S3")
        return cls(text.rstrip("/"), redact(text), {"use_listings_cache": False, **(options or {})})

    def __truediv__(self, name: str) -> "File":
        label = f"{self.label.rstrip('/')}/{name}"
        return replace(self, address=f"{self.address}/{name}", label=label)

    @property
    def parent(self) -> "File":
        label = os.path.dirname(self.label) or "."
        return replace(self, address=os.path.dirname(self.address), label=label)

    @property
    def is_local(self) -> bool:
        return "://" not in self.address

    @property
    def name(self) -> str:
        """The last part of the path. Only on the web does a question mark start a query."""
        is_web = self.address.startswith(("http://", "https://"))
        is_host = not self.is_local and self.address.count("/") == 2
        return Path(redact(self.address) if is_web or is_host else self.address).name

    @property
    def stem(self) -> str:
        """The name without its format's and compression's suffixes."""
        name = self.name
        if name.lower().endswith(_COMPRESSED_SUFFIXES):
            name = Path(name).stem
        suffix = Path(name).suffix
        return name.removesuffix(suffix) if suffix[1:2].isalpha() else name

    @property
    def location(self) -> Location:
        return replace(Location.of(self.address, self.options), label=self.label)

    def is_folder(self) -> bool:
        """Whether this is a folder; raises if it is nothing at all."""
        try:
            system, path = self._resolve()
            return bool(system.info(path)["type"] == "directory")
        except (FileNotFoundError, NotADirectoryError):
            raise BlastError(f"There is no file at {self.label!r}. Check the path.") from None
        except (OSError, ValueError) as error:
            raise BlastError(
                f"Cannot open {self.label}: {redact(str(error))}. "
                "Check the path, its permissions and storage_options."
            ) from None

    def children(self) -> list[str]:
        system, path = self._resolve()
        return sorted(Path(name).name for name in system.ls(path, detail=False))

    def size(self) -> int:
        system, path = self._resolve()
        return int(system.size(path))

    def version(self) -> list[str] | None:
        """Marks that change with the content, of every file in a folder. None if there are none."""
        if self.is_local:
            walked = os.walk(self.address, followlinks=True)
            paths = [os.path.join(root, name) for root, _, names in walked for name in names]
            stats = ((p, os.stat(p)) for p in sorted(paths or [self.address]) if os.path.exists(p))
            return [f"{p} {s.st_size} {s.st_mtime_ns} {s.st_ctime_ns}" for p, s in stats]
        system, path = self._resolve()
        found = system.find(path, detail=True) if self.is_folder() else {path: system.info(path)}
        marks = {name: [info.get(mark) for mark in _VERSION_MARKS] for name, info in found.items()}
        if not marks or not all(map(any, marks.values())):
            return None
        return [f"{name} {found[name].get('size')} {marks[name]}" for name in sorted(found)]

    def start(self, count: int) -> bytes:
        """The first bytes of the content, decompressed."""
        with reading(self.label, "a compressed file"), self.open_decompressed() as stream:
            return stream.read(count)

    def open(self) -> IO[bytes]:
        if self.is_local:
            return open(self.address, "rb")
        system, path = self._resolve()
        return system.open(path, "rb", block_size=4 * 2**20)

    @contextmanager
    def open_decompressed(self) -> Iterator[IO[bytes]]:
        """Open the content. Compression is told from the bytes, as browsers rename downloads."""
        with ExitStack() as stack:
            stream = stack.enter_context(self.open())
            start = stream.read(8)
            stream.seek(0)
            for magic, opener in _DECOMPRESSORS.items():
                if start.startswith(magic):
                    stream = stack.enter_context(opener(stream))
            yield stream

    def _resolve(self) -> tuple[Any, str]:
        if not self.address:
            raise FileNotFoundError
        if self.is_local:
            return fsspec.filesystem("file"), os.path.realpath(self.address)
        return fsspec.url_to_fs(self.address, **self.options)


def is_compressed(start: bytes) -> bool:
    return start.startswith(tuple(_DECOMPRESSORS))


@contextmanager
def reading(place: str, kind: str) -> Iterator[None]:
    """Turn a library's complaint about a file's content into one that names the file."""
    try:
        yield
    except BlastError:
        raise
    except _DECODING_ERRORS as error:
        if isinstance(error, OSError) and error.errno not in (None, 22):
            raise  # A full disk or a lost connection is not the file's fault.
        cause = " ".join(redact(str(error)).split())[:160]
        raise BlastError(
            f"{place} cannot be read as {kind}: it is truncated, damaged or something else "
            f"({cause}). Download or export it again."
        ) from error
