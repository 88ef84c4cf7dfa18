"""Where a store lives: a folder, a URL or a Zarr store object, behind one small interface."""

import os
import re
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from blast_dask.errors import StoreError, import_extra

StoreLike: TypeAlias = "str | os.PathLike[str] | Store"
StorageOptions: TypeAlias = Mapping[str, Any] | None


def redact(text: str) -> str:
    """Remove user names, passwords and signed queries from every URL in a text."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def write_file(path: Path, *parts: Any) -> None:
    """Write buffers to a file that appears whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with unfinished.open("wb") as file:
            file.writelines(parts)
        unfinished.replace(path)
    except BaseException:
        unfinished.unlink(missing_ok=True)
        raise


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
        return replace(self, prefix=f"{self.prefix}/{name}".strip("/"))

    @property
    def path(self) -> Path | None:
        """The local path, if files can be used directly; not for subclasses, which may watch."""
        return self.store.root / self.prefix if type(self.store) is LocalStore else None

    @property
    def address(self) -> str:
        """A name that is the same for every way of spelling this place."""
        if isinstance(self.store, LocalStore):
            return str((self.store.root / self.prefix).resolve())
        return f"{redact(str(self.store)).rstrip(')>')}/{self.prefix}".rstrip("/")

    def contains(self, other: "Location") -> bool:
        return f"{other.address}/".startswith(f"{self.address}/")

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

    def write(self, data: bytes) -> None:
        if self.path is not None:
            write_file(self.path, data)
        else:
            sync(self.store.set(self.prefix, default_buffer_prototype().buffer.from_bytes(data)))

    def write_if_absent(self, data: bytes) -> None:
        """Write unless the key exists; atomic on local disks and on S3."""
        if isinstance(self.store, FsspecStore):
            with suppress(FileExistsError):
                sync(self.store.fs._pipe_file(self._remote_path, data, mode="create"))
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

    def delete(self) -> None:
        """Remove this key and everything under it."""
        if self.path is None:
            sync(self.store.delete_dir(self.prefix))
            sync(self.store.delete(self.prefix))
        elif self.path.is_dir() and not self.path.is_symlink():
            shutil.rmtree(self.path)
        else:
            self.path.unlink(missing_ok=True)

    def move_to(self, target: "Location") -> None:
        """Give `target` the keys under this prefix: by renaming if local, else by copying."""
        if self.path is not None and target.path is not None:
            self.path.rename(target.path)
        elif isinstance(self.store, FsspecStore):
            files = sync(self.store.fs._find(self._remote_path))
            start = len(self.store.fs._strip_protocol(self._remote_path))
            copies = [target._remote_path + file[start:] for file in files]
            sync(self.store.fs._copy(files, copies))
        else:
            for key in _collect(self.store.list_prefix(f"{self.prefix}/")):
                data = replace(self, prefix=key).read()
                (target / key.removeprefix(f"{self.prefix}/")).write(data or b"")

    def listing(self) -> list[tuple[str, ...]] | None:
        """Name, size and version of every key, if the store can tell them without reading."""
        if self.path is not None:
            files = (Path(root, name) for root, _, names in os.walk(self.path) for name in names)
            stats = ((file, file.stat()) for file in files)
            return sorted((str(f), str(s.st_size), str(s.st_mtime_ns)) for f, s in stats)
        if isinstance(self.store, FsspecStore):
            found = sync(self.store.fs._find(self._remote_path, detail=True))
            if found and all("ETag" in info for info in found.values()):
                return sorted((name, info["ETag"]) for name, info in found.items())
        return None

    @property
    def _remote_path(self) -> str:
        assert isinstance(self.store, FsspecStore)
        return f"{self.store.path}/{self.prefix}".rstrip("/")


def _collect(names: Any) -> list[str]:
    async def gather() -> list[str]:
        return [name async for name in names]

    return sync(gather())
