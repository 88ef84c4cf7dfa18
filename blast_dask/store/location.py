"""Where a store lives: a folder, a URL or a Zarr store object, behind one small interface."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from blast_dask._compat import default_buffer_prototype, inside_wrappers, sync
from blast_dask.errors import StoreError, import_extra
from blast_dask.store import buckets
from blast_dask.store.buckets import Item, Result
from blast_dask.store.disk import file_versions, shown_path, whole_file, write_file

StoreLike: TypeAlias = "str | os.PathLike[str] | Store"
StorageOptions: TypeAlias = Mapping[str, Any] | None

_WEB = ("http://", "https://")


def redact(text: str) -> str:
    """Remove user names, passwords and signed queries from every URL in a text."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


@dataclass(frozen=True)
class Location:
    """A prefix inside a Zarr store. It can be pickled, and never prints a credential."""

    store: Store = field(repr=False)
    label: str
    prefix: str = ""

    @classmethod
    def of(cls, store: "StoreLike | Location", options: StorageOptions = None) -> "Location":
        """Resolve what a user gave as a store. Nothing is created."""
        if isinstance(store, Location):
            return store
        if isinstance(store, Store):
            return cls(store, redact(str(store)).removeprefix("file://"))
        if not isinstance(store, str | os.PathLike) or not os.fspath(store):
            raise StoreError(
                f"Cannot use {store!r:.60} as a store. Give a path, URL or Zarr store."
            )
        text = os.fspath(store).removeprefix("file://")
        if "://" not in text:
            # Absolute, because workers have other working directories.
            return cls(LocalStore(Path(text).expanduser().resolve()), text)
        if text.startswith("s3://"):
            import_extra("s3fs", "s3", "A store on S3")
            options = buckets.with_s3_defaults(options or {})
        # Cached listings would hide what workers have written since.
        options = {"use_listings_cache": False, **(options or {})}
        try:
            return cls(FsspecStore.from_url(text.rstrip("/"), options), redact(text))
        except (ValueError, TypeError) as error:
            raise StoreError(
                f"Cannot open {redact(text)}: {redact(str(error))}. "
                "Check the URL and storage_options."
            ) from None

    def __truediv__(self, name: str) -> "Location":
        return Location(self.store, self.label, f"{self.prefix}/{name}".strip("/"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self.store, self.label, self.prefix)

    @cached_property
    def path(self) -> Path | None:
        """The local path, if files can be used directly; not for subclasses, which may watch."""
        return self.store.root / self.prefix if type(self.store) is LocalStore else None

    @cached_property
    def address(self) -> str:
        """A name that is the same for every way of spelling this place."""
        if isinstance(self.store, LocalStore):
            return (self.store.root / shown_path(self.prefix)).resolve().as_posix()
        return f"{redact(str(self.store)).rstrip(')>')}/{self.prefix}".rstrip("/")

    @property
    def is_remote(self) -> bool:
        """Whether each read or write may have to wait for a server."""
        return self.path is None and not isinstance(self.store, MemoryStore)

    def each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`function` of each item: side by side if this store is remote, else in turn."""
        if self.is_remote:
            return buckets.map_on_threads(function, items)
        return [function(item) for item in items]

    def contains(self, other: "Location") -> bool:
        return f"{other.address}/".startswith(f"{self.address.rstrip('/')}/")

    def read(self) -> bytes | None:
        """The bytes at this key, or None if there are none."""
        if self.path is not None:
            with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return self.path.read_bytes()
            return None
        found = sync(self.store.get(self.prefix, default_buffer_prototype()))
        return None if found is None else found.to_bytes()

    def exists(self) -> bool:
        return self.path.is_file() if self.path else sync(self.store.exists(self.prefix))

    def write(self, data: bytes, *, durable: bool = False) -> None:
        """With `durable`, a local file is flushed. A bucket does that before it answers."""
        if self.path is not None:
            write_file(self.path, data, durable=durable)
        else:
            sync(self.store.set(self.prefix, default_buffer_prototype().buffer.from_bytes(data)))

    def write_by(self, write: Callable[[BinaryIO], object]) -> None:
        """Have a function write this key as a file, which need not fit in memory."""
        with tempfile.TemporaryDirectory(prefix="blast-dask-") as scratch:
            with whole_file(path := self.path or Path(scratch, "file")) as file:
                write(file)
            if self.path is None and isinstance(self.store, FsspecStore):
                sync(self.store.fs._put_file(str(path), self._remote_path))
            elif self.path is None:
                self.write(path.read_bytes())

    def write_if_absent(self, data: bytes) -> None:
        """Write unless the key exists; atomic on local disks and on S3."""
        if isinstance(self.store, FsspecStore):
            try:
                sync(self.store.fs._pipe_file(self._remote_path, data, mode="create"))
            except FileNotFoundError as error:
                raise StoreError(
                    f"Cannot write to {self.label}: {error}. Check the URL, or create the bucket."
                ) from None
            except OSError as error:
                # Servers word this refusal differently, and s3fs knows only Amazon's words.
                if not isinstance(error, FileExistsError) and not self.exists():
                    raise
            return
        if self.path is None:
            buffer = default_buffer_prototype().buffer.from_bytes(data)
            sync(self.store.set_if_not_exists(self.prefix, buffer))
            return
        whole = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex}")
        write_file(whole, data)
        try:
            os.link(whole, self.path)
        except OSError:
            # Either it exists, or the file system has no hard links, which the atomic way needs.
            if not self.exists():
                whole.replace(self.path)
        finally:
            whole.unlink(missing_ok=True)

    def children(self) -> list[str]:
        """The names directly under this prefix."""
        if self.path is not None:
            return sorted(os.listdir(self.path)) if self.path.is_dir() else []
        return sorted({name.strip("/") for name in _collect(self.store.list_dir(self.prefix))})

    def unlink(self) -> None:
        """Remove this one key, if it exists."""
        if self.path is not None:
            self.path.unlink(missing_ok=True)
        elif isinstance(bare := inside_wrappers(self.store), FsspecStore):
            buckets.remove_file(bare.fs, self._remote_path)
        else:
            sync(self.store.delete(self.prefix))

    def delete(self) -> None:
        """Remove this key and everything under it."""
        # A wrapper would pass the deletion on as a pattern.
        if isinstance(bare := inside_wrappers(self.store), FsspecStore):
            buckets.remove_tree(bare.fs, self._remote_path)
        elif self.path is None:
            sync(self.store.delete_dir(self.prefix))
            self.unlink()
        elif self.path.is_dir() and not self.path.is_symlink():
            shutil.rmtree(self.path)
        else:
            self.unlink()

    def move_to(self, target: "Location") -> None:
        """Rename a local file or folder."""
        assert self.path is not None
        assert target.path is not None
        self.path.rename(target.path)

    def copy_to(self, target: "Location", wanted: Callable[[str], bool]) -> None:
        """Give `target`, in the same store, those of the keys under this prefix that are wanted."""
        if not isinstance(self.store, FsspecStore):
            keys = filter(wanted, self._keys())
            self.each(lambda key: (target / key).write((self / key).read() or b""), keys)
            return
        system = self.store.fs
        files = buckets.files_under(system, self._remote_path)

        def copy(key: str) -> None:
            paths = (self / key)._remote_path, (target / key)._remote_path
            buckets.copy_file(system, *paths, files[key]["size"])

        self.each(copy, filter(wanted, files))

    def listing(self) -> list[tuple[str, ...]] | None:
        """Name, size and version of every key, if the store can tell them without reading."""
        if self.path is not None:
            return sorted(file_versions(self.path))
        # A web server's listing is its links, which take a request each and carry no version.
        if isinstance(self.store, FsspecStore) and not self.store.path.startswith(_WEB):
            try:
                files = buckets.files_under(self.store.fs, self._remote_path)
            except (OSError, NotImplementedError):
                # Permission to read a bucket does not include permission to list it.
                return None
            # Google Cloud Storage spells it in small letters.
            tags = [(name, info.get("ETag") or info.get("etag")) for name, info in files.items()]
            if tags and all(tag for _, tag in tags):
                return sorted((name, str(tag)) for name, tag in tags)
        return None

    def _keys(self) -> list[str]:
        start = f"{self.prefix}/".lstrip("/")
        return [key.removeprefix(start) for key in _collect(self.store.list_prefix(start))]

    @property
    def _remote_path(self) -> str:
        store = inside_wrappers(self.store)
        assert isinstance(store, FsspecStore)
        return f"{store.path}/{self.prefix}".rstrip("/")


def _collect(names: Any) -> list[str]:
    async def gather() -> list[str]:
        return [name async for name in names]

    return sync(gather())
