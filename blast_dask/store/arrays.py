"""Zarr arrays with checked reads and aligned writes."""

import itertools
import json
import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, Self

import dask.array as da
import google_crc32c
import numpy as np
import zarr
from dask.tokenize import tokenize
from numpy.typing import DTypeLike, NDArray
from zarr.codecs import BytesCodec, Crc32cCodec
from zarr.storage import LocalStore, StorePath

from blast_dask._compat import inside_xarray, only_reads, sources_of
from blast_dask.store.buckets import map_on_threads
from blast_dask.store.descriptions import (
    Anchor,
    compressed,
    compressor_of,
    decompressed,
    describe_array,
    dtype_of,
    plain_description,
)
from blast_dask.store.disk import write_file
from blast_dask.store.location import Location
from blast_dask.store.problems import DamagedError, UnreachableError

Region = tuple[slice, ...]

_CHECKSUM_BYTES = 4
_READ_AHEAD_BYTES = 8 * 2**20


class StoredArray:
    """A Zarr array that raises where Zarr itself would return the fill value.

    Our own chunks on a local disk, and others' uncompressed ones, are read and written as plain
    files, which skips Zarr's copies and its single I/O thread. Everything else goes through Zarr.

    Parameters
    ----------
    array
        The open array.
    complete
        Whether every chunk must exist, as in this package's stores. Other people's arrays
        may leave out chunks that equal the fill value.
    label
        The store's name in messages.

    Attributes
    ----------
    stamp
        If known, it changes whenever the store is written again.
    """

    stamp: str | None = None

    def __init__(self, array: zarr.Array, *, complete: bool, label: str | None = None) -> None:
        label = label or Location.of(array.store).label
        self._array = array = array if complete else _with_absolute_path(array)
        self._plain: dict[str, Any] | None = None
        self._complete = complete
        self._compressor: str | None = None
        self.location = Location(array.store, label, array.path)
        is_old = array.metadata.zarr_format == 2
        self._anchor = Anchor(self.location / (".zarray" if is_old else "zarr.json"))
        self.shape: tuple[int, ...] = array.shape
        self.ndim = array.ndim
        self.chunks: tuple[int, ...] = array.chunks
        self.dtype = np.dtype(object if array.dtype.kind in "TO" else array.dtype)
        codecs = [type(codec) for codec in getattr(array.metadata, "codecs", ())]
        self._checksummed = Crc32cCodec in codecs
        self._plain_files = (
            self.location.path is not None
            and codecs in ([BytesCodec], [BytesCodec, Crc32cCodec])
            and self.dtype.kind in "fiu"
            and self.dtype.isnative
            and np.little_endian
            and "big" not in str(array.metadata.codecs[0].endian)  # type: ignore[union-attr]
        )

    @classmethod
    def open(cls, location: Location) -> Self:
        """Open an array that this package wrote."""
        return cls.described(location, (location / "zarr.json").read())

    @classmethod
    def described(
        cls, location: Location, description: bytes | None, anchor: Anchor | None = None
    ) -> Self:
        """The array with this ``zarr.json``. If that is not stored yet, `anchor` stands for it."""
        if (
            location.path is not None
            and np.little_endian
            and (plain := plain_description(description))
        ):
            return cls._of_plain_files(location, plain, anchor)
        try:
            place = StorePath(location.store, location.prefix)
            array = zarr.Array.from_dict(place, json.loads(description or b""))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise DamagedError.at(location, "its description cannot be read") from error
        stored = cls(array, complete=True, label=location.label)
        stored._anchor = anchor or stored._anchor
        return stored

    @classmethod
    def _of_plain_files(
        cls, location: Location, metadata: dict[str, Any], anchor: Anchor | None
    ) -> Self:
        """Without Zarr's own object, which is slow to make and pickle for thousands of arrays."""
        stored = cls.__new__(cls)
        stored.location, stored._plain = location, metadata
        stored._anchor = anchor or Anchor(location / "zarr.json")
        stored.shape, stored.ndim = tuple(metadata["shape"]), len(metadata["shape"])
        stored.chunks = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        stored.dtype, stored._compressor = dtype_of(metadata), compressor_of(metadata)
        stored._complete = stored._checksummed = stored._plain_files = True
        return stored

    @classmethod
    def create(
        cls,
        location: Location,
        dims: Sequence[str],
        shape: Sequence[int],
        dtype: DTypeLike,
        chunks: Sequence[int] | None = None,
        *,
        compress: bool = False,
        attrs: Mapping[str, Any] | None = None,
    ) -> "StoredArray":
        """Create an array with checksummed chunks. Chunks that are already there are kept."""
        description = describe_array(dims, shape, dtype, chunks, compress=compress, attrs=attrs)
        (location / "zarr.json").write(description)
        return cls.described(location, description)

    @property
    def dims(self) -> tuple[str, ...]:
        if self._plain is not None:
            return tuple(map(str, self._plain["dimension_names"]))
        return tuple(map(str, getattr(self._array.metadata, "dimension_names", None) or ()))

    @property
    def attrs(self) -> dict[str, Any]:
        return deepcopy(
            dict(self._array.attrs if self._plain is None else self._plain["attributes"])
        )

    def __dask_tokenize__(self) -> Any:
        """The same part of one version of a store has the same keys, however often it is opened."""
        part = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray | StoredArray)}
        return self.location.address, self.stamp or uuid.uuid4().hex, self.shape, part

    def __getitem__(self, key: Region | slice) -> NDArray[Any]:
        return self.read(key)

    def read(
        self, key: Region | slice = (), buffer: NDArray[np.uint8] | None = None
    ) -> NDArray[Any]:
        """Read a rectangle. The result is the caller's own, to change as it likes.

        It may lie in `buffer`. Using one again and again saves the page faults of fresh memory.
        """
        region = self._bounded(key)
        shape = tuple(part.stop - part.start for part in region)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        if not self._plain_files:
            return self._read_through_zarr(region)
        pieces = list(self._pieces(region))
        if len(pieces) == 1:
            return np.asarray(self._read_file(pieces[0][0], buffer)[pieces[0][1]])
        values = np.empty(shape, self.dtype)
        buffer = self.new_buffer() if buffer is None and self.dtype.kind != "O" else buffer
        for index, in_chunk, in_region in pieces:
            place = values[in_region]
            if self._compressor == "blosc" and place.shape == self.chunks and place.data.contiguous:
                place[:] = self._read_file(index, place.reshape(-1).view(np.uint8))
            else:
                place[:] = self._read_file(index, buffer)[in_chunk]
        return values

    def new_buffer(self) -> NDArray[np.uint8]:
        """Room for `read` to put one chunk file, and a byte more to notice one that is too long."""
        size = math.prod(self.chunks) * self.dtype.itemsize + _CHECKSUM_BYTES + 1
        return np.empty(size * self._plain_files, np.uint8)

    def write(self, key: Region | slice, values: NDArray[Any]) -> None:
        """Write a rectangle of whole chunks, so that no chunk ever has two writers."""
        region = self._bounded(key)
        assert values.shape == tuple(part.stop - part.start for part in region)
        if values.size == 0:
            return
        for part, chunk, size in zip(region, self.chunks, self.shape, strict=True):
            if part.start % chunk or (part.stop % chunk and part.stop != size):
                raise AssertionError(f"{region} does not line up with chunks {self.chunks}")
        if not self._anchor.holds():
            raise UnreachableError(
                f"{self.location.label} is not visible from this worker, or another run took it "
                "over. Use a store that all workers share, and one output for each run."
            )
        if not self._plain_files:
            self._array.with_config({"write_empty_chunks": True})[region] = values
            return
        for index, in_chunk, in_region in self._pieces(region):
            chunk_values = np.asarray(values[in_region])
            if chunk_values.shape != self.chunks:
                fill = self._array.fill_value if self._plain is None else self._plain["fill_value"]
                chunk_values = np.full(self.chunks, self.dtype.type(fill), self.dtype)
                chunk_values[in_chunk] = values[in_region]
            flat = np.ascontiguousarray(chunk_values, self.dtype).reshape(-1)
            data = compressed(flat, self._compressor) if self._compressor else flat.view(np.uint8)
            path = self._chunk(index).path
            assert path is not None
            write_file(path, data.data, _checksum(data))

    def lazy(self) -> da.Array:
        """A Dask array over this one, which `behind` can unwrap again."""
        meta = np.empty((0,) * self.ndim, self.dtype)
        stem = self.location.prefix.rpartition("/")[2].replace("X", "counts") or "array"
        name = f"read-{stem}-{tokenize(self.__dask_tokenize__())}"
        return da.from_array(self, self.chunks, name=name, fancy=False, meta=meta)

    def chunk_keys(self) -> list[str]:
        """The names of all chunks, under `location`."""
        pieces = self._pieces(self._bounded(()))
        return [self._key(index) for index, _, _ in pieces]

    def _bytes_read(self, region: Region) -> int:
        chunks = sum(1 for _ in self._pieces(self._bounded(region)))
        return chunks * math.prod(self.chunks) * self.dtype.itemsize

    def _bounded(self, key: Any) -> Region:
        parts = key if isinstance(key, tuple) else (key,)
        parts += (slice(None),) * (self.ndim - len(parts))
        bounds = [part.indices(size) for part, size in zip(parts, self.shape, strict=True)]
        assert all(step == 1 for _, _, step in bounds)
        return tuple(slice(start, max(start, stop)) for start, stop, _ in bounds)

    def _pieces(self, region: Region) -> Iterator[tuple[tuple[int, ...], Region, Region]]:
        """Each chunk that the region touches: its index, and the overlap as either sees it."""
        axes = []
        for part, size in zip(region, self.chunks, strict=True):
            overlaps = []
            for index in range(part.start // size, -(-part.stop // size)):
                start, stop = max(part.start, index * size), min(part.stop, (index + 1) * size)
                in_chunk = slice(start - index * size, stop - index * size)
                overlaps.append((index, in_chunk, slice(start - part.start, stop - part.start)))
            axes.append(overlaps)
        for piece in itertools.product(*axes):
            yield (
                tuple(axis[0] for axis in piece),
                tuple(axis[1] for axis in piece),
                tuple(axis[2] for axis in piece),
            )

    def _chunk(self, index: tuple[int, ...]) -> Location:
        return self.location / self._key(index)

    def _key(self, index: tuple[int, ...]) -> str:
        if self._plain is None:
            return self._array.metadata.encode_chunk_key(index)
        return "/".join(["c", *map(str, index)])

    def _read_file(self, index: tuple[int, ...], buffer: NDArray[np.uint8] | None) -> NDArray[Any]:
        size = math.prod(self.chunks) * self.dtype.itemsize
        chunk = self._chunk(index)
        if self._compressor:
            return self._read_compressed(chunk, self._compressor, buffer)
        try:
            with open(str(chunk.path), "rb") as file:
                data = self.new_buffer() if buffer is None else buffer
                data = data[: file.readinto(data.data)]
        except FileNotFoundError:
            if self._complete:
                raise DamagedError.at(chunk, "this chunk is lost") from None
            self._confirm_present()
            return np.full(self.chunks, self._array.fill_value, self.dtype)
        if data.size != size + _CHECKSUM_BYTES * self._checksummed:
            raise DamagedError.at(chunk, "this chunk has the wrong length")
        if self._checksummed and _checksum(data[:size]) != data[size:].tobytes():
            raise DamagedError.at(chunk, "this chunk fails its checksum")
        return data[:size].view(self.dtype).reshape(self.chunks)

    def _read_compressed(
        self, chunk: Location, compressor: str, buffer: NDArray[np.uint8] | None
    ) -> NDArray[Any]:
        if (found := chunk.read()) is None:
            raise DamagedError.at(chunk, "this chunk is lost")
        data = np.frombuffer(found, np.uint8)[:-_CHECKSUM_BYTES]
        if _checksum(data) != found[-_CHECKSUM_BYTES:]:
            raise DamagedError.at(chunk, "this chunk fails its checksum")
        try:
            return decompressed(data, compressor, self.dtype, self.chunks, buffer)
        except (ValueError, RuntimeError) as error:
            raise DamagedError.at(chunk, "this chunk cannot be decoded") from error

    def _read_through_zarr(self, region: Region) -> NDArray[Any]:
        try:
            values = np.asarray(self._array[region])
        except (ValueError, RuntimeError) as error:
            problem = f"a chunk cannot be decoded ({str(error)[:80]})"
            raise DamagedError.at(self.location, problem) from error
        if self._complete:
            for index, _, in_region in self._pieces(region):
                # A lost chunk is all fill value, so only these are worth a request.
                corner = values[tuple(part.start for part in in_region)]
                is_fill = corner != corner or corner == self._array.fill_value
                if is_fill and not self._chunk(index).exists():
                    raise DamagedError.at(self._chunk(index), "this chunk is lost")
        else:
            self._confirm_present()
        return values.astype(self.dtype, copy=not values.flags.writeable)

    def _confirm_present(self) -> None:
        """An array that is not there at all looks like one whose chunks are all left out."""
        if not self._anchor.key.exists():
            raise UnreachableError(
                f"The array {self.location.label}/{self.location.prefix}".rstrip("/")
                + " has been removed, or a worker cannot see it. Keep inputs in place during a "
                "run, on a file system or bucket that all workers share."
            )


def read_in_turn(
    arrays: Sequence[StoredArray], region: Region, buffers: Sequence[Any]
) -> Iterator[NDArray[Any]]:
    """`StoredArray.read` of each array. Small remote ones are read ahead, side by side."""
    pairs = list(zip(arrays, buffers, strict=True))
    step = 1
    if pairs and all(array.location.is_remote for array in arrays):
        step = max(1, _READ_AHEAD_BYTES // max(1, *(a._bytes_read(region) for a in arrays)))
    for start in range(0, len(pairs), step):
        blocks = map_on_threads(lambda pair: pair[0].read(region, pair[1]), pairs[start:][:step])
        while blocks:
            yield blocks.pop(0)


def stored_sources(array: Any) -> list[StoredArray]:
    """The stored arrays that an array is, or is computed from."""
    found = [
        StoredArray(a, complete=False) if isinstance(a, zarr.Array) else a
        for a in sources_of(array)
    ]
    return [source for source in found if isinstance(source, StoredArray)]


def places_read(array: Any) -> list[Location]:
    """The Zarr arrays that computing an array reads, also through xarray, as tasks name them."""
    places = []
    for source in map(inside_xarray, sources_of(array)):
        if isinstance(source, StoredArray):
            places.append(source.location)
        elif isinstance(source, zarr.Array):
            places.append(Location.of(source.store) / source.path)
    return places


def behind(array: da.Array) -> StoredArray | None:
    """The stored array that a Dask array reads, if it does nothing else to it."""
    return next(iter(stored_sources(array)), None) if only_reads(array) else None


def _checksum(data: NDArray[np.uint8]) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(_CHECKSUM_BYTES, "little")


def _with_absolute_path(array: zarr.Array) -> zarr.Array:
    """A relative path would name another folder for a worker in another directory."""
    store = array.store
    if type(store) is not LocalStore or store.root.is_absolute():
        return array
    place = StorePath(LocalStore(store.root.resolve(), read_only=store.read_only), array.path)
    return zarr.Array(zarr.AsyncArray(array.metadata, place))  # type: ignore[call-overload]
