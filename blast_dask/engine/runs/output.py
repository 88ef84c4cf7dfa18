"""A result under construction, in a store or in memory, and the tasks that fill it gene by gene."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from blast_dask.engine.checkpoints import Checkpoints
from blast_dask.engine.graphs.execution import Executor
from blast_dask.engine.sweeps.slabs import Share, Slabs, Slicing, map_slabs
from blast_dask.errors import StoreError
from blast_dask.linalg.sums import sum_of
from blast_dask.store.arrays import StoredArray
from blast_dask.store.buckets import map_on_threads
from blast_dask.store.cell_table import StudyCells, write_cell_table
from blast_dask.store.problems import DamagedError
from blast_dask.store.rows import scores_in_a_chunk
from blast_dask.store.schema import Schema
from blast_dask.store.transactions.transaction import Transaction
from blast_dask.store.tree import TreeWriter, Written

# NFS clients keep a folder's listing for up to a minute.
_LISTING_LAG_SECONDS = 90
# Small blocks go to a bucket side by side, once there are so many bytes of them.
_BATCH_BYTES = 4 * 2**20

T = TypeVar("T")
Target = NDArray[Any] | StoredArray
Write = Callable[[str, slice, NDArray[Any]], None]


class Output:
    """Arrays by path, such as ``estimates/liver/center``."""

    def __init__(self, schema: Schema, transaction: Transaction | None, executor: Executor) -> None:
        self._schema = schema
        self._transaction = transaction
        self.executor = executor
        self._tree = None if transaction is None else TreeWriter(transaction.staged)
        self.is_stored = transaction is not None
        self._dims: dict[str, tuple[str, ...]] = {}
        self._coordinate_attrs: dict[str, dict[str, Any]] = {}
        self.arrays: dict[str, Target] = {}
        self.checkpoints = Checkpoints(transaction.scratch if transaction else None)

    def put(
        self,
        path: str,
        values: Any,
        dim: str | None = None,
        dtype: DTypeLike | None = None,
        **attrs: Any,
    ) -> None:
        """Add a whole variable, or a coordinate along `dim` (by default, its own name)."""
        # A store's writer changes the type chunk by chunk.
        self.arrays[path] = values = np.asarray(values, dtype if self._tree is None else None)
        if dim is not None:
            self._coordinate_attrs[path] = dict(attrs)
        attrs |= self._declare(path, dim)
        if self._tree is not None:
            self._tree.write(path, self._dims[path], values, dtype, attrs=attrs)

    def in_tasks(self) -> AbstractContextManager[None]:
        """For a block that adds variables for every study, and reads none of them."""
        if self._tree is None:
            return nullcontext()
        return self._tree.spreading(partial(self.executor.each, "Storing"))

    def create(self, path: str, shape: Sequence[int], dtype: DTypeLike, chunk_genes: int) -> None:
        """Add a variable for `fill` to write, in spans that are multiples of `chunk_genes`."""
        attrs = self._declare(path, None)
        if self._tree is None:
            self.arrays[path] = np.empty(shape, dtype)
            return
        dims = self._dims[path]
        chunks = [chunk_genes if dim == "gene" else n for dim, n in zip(dims, shape, strict=True)]
        self.arrays[path] = self._tree.create(path, dims, shape, dtype, chunks, attrs=attrs)

    def create_by_cell(self, path: str, shape: Sequence[int]) -> StoredArray | None:
        """Add a variable over the cells of all studies, unless the result stays in memory."""
        if self._tree is None:
            return None
        attrs = self._declare(path, None)
        chunks = [scores_in_a_chunk(shape[0]), *shape[1:]]
        return self._tree.create(path, self._dims[path], shape, np.float32, chunks, attrs=attrs)

    def put_cells(self, studies: Sequence[StudyCells]) -> dict[str, Any]:
        """Store the labels and metadata of all cells, and return the root attributes for them."""
        assert self._tree is not None
        return write_cell_table(self._tree, studies, partial(self.executor.each, "Storing"))

    def fill(
        self,
        label: str,
        kernel: Callable[[Slabs, Write], T],
        slicing: Slicing,
        paths: Sequence[str],
        slabs_per_task: int = 1,
    ) -> T:
        """Run ``kernel(slabs, write)`` over a slicing along genes, and add up what it returns.

        A task leaves a receipt once its chunks are written, and is not run again after that.
        """
        receipts = self.checkpoints / label.lower()
        firsts = range(0, len(slicing.spans), slabs_per_task)
        shares = {
            str(slicing.spans[i].start): Share(0, range(len(slicing.spans))[i : i + slabs_per_task])
            for i in firsts
        }
        targets = _Targets({p: (self.arrays[p], self._dims[p].index("gene")) for p in paths})
        spans = {name: [slicing.spans[i] for i in share.slabs] for name, share in shares.items()}
        results = self._finished(receipts, targets, spans)
        left = [name for name in shares if name not in results]
        task = partial(_fill, kernel, targets, receipts)
        done = map_slabs(self.executor, label, task, [slicing], [shares[name] for name in left])
        for name, (result, unwritten) in zip(left, done, strict=True):
            results[name] = result
            while unwritten:
                targets.write(*unwritten.pop())
        if self._transaction is not None:
            self._transaction.confirm()
            if not self._transaction.target.is_remote:
                _await_receipts(receipts, set(shares), self._transaction.target.label)
        return sum_of(results[name] for name in shares)

    def _finished(
        self, receipts: Checkpoints, targets: "_Targets", spans: Mapping[str, list[slice]]
    ) -> dict[str, Any]:
        """The results of the tasks that an interrupted run had finished, by name."""
        if self._transaction is None or not self._transaction.resumed:
            return {}
        names = sorted(receipts.names() & spans.keys())
        jobs = [(name, spans[name]) for name in names]
        found = self.executor.map("Checking finished work", _receipt, jobs, (receipts, targets))
        return {name: each["result"] for name, each in zip(names, found, strict=True) if each}

    def manifest(self) -> dict[str, list[str]]:
        assert self._tree is not None
        return self._tree.manifest()

    def written(self) -> Written:
        assert self._tree is not None
        return self._tree.written

    def datasets(self) -> dict[str, xr.Dataset]:
        """The groups of an output that stayed in memory."""
        variables: dict[str, dict[str, Any]] = defaultdict(dict)
        coordinates: dict[str, dict[str, Any]] = defaultdict(dict)
        for path, values in self.arrays.items():
            group, _, name = path.rpartition("/")
            held = variables if self._schema.declared(path) else coordinates
            held[group][name] = xr.Variable(self._dims[path], values, self._attrs(path))
        groups = dict.fromkeys(path.rpartition("/")[0] for path in self.arrays)
        return {f"/{group}": xr.Dataset(variables[group], coordinates[group]) for group in groups}

    def _declare(self, path: str, dim: str | None) -> dict[str, str]:
        group, _, name = path.rpartition("/")
        variable = self._schema.declared(path)
        self._dims[path] = variable.dims if variable else (dim or name,)
        if self._tree is not None:
            for ancestor in (group.partition("/")[0], group):
                if ancestor and not self._tree.has_group(ancestor):
                    self._tree.add_group(ancestor)
        return self._attrs(path)

    def _attrs(self, path: str) -> dict[str, str]:
        variable = self._schema.declared(path)
        return (
            {"description": variable.meaning} if variable else self._coordinate_attrs.get(path, {})
        )


class _Targets:
    """The arrays that tasks write, each with its gene axis.

    A copy sent to another process loses the arrays that live in memory. A task there hands its
    blocks back instead, for the driver to write.
    """

    def __init__(self, arrays: Mapping[str, tuple[Target, int]]) -> None:
        self.arrays = arrays

    def __reduce__(self) -> tuple[Any, ...]:
        return _Targets, ({p: a for p, a in self.arrays.items() if isinstance(a[0], StoredArray)},)

    def write(self, path: str, span: slice, values: NDArray[Any]) -> None:
        array, axis = self.arrays[path]
        region = (*[slice(None)] * axis, span)
        if isinstance(array, StoredArray):
            array.write(region, values)
        else:
            array[region] = values

    def reread(self, span: slice) -> None:
        """Raise if a chunk on a local disk is damaged. A bucket keeps what it has accepted."""
        for array, axis in self.arrays.values():
            if isinstance(array, StoredArray) and not array.location.is_remote:
                step = array.chunks[axis]
                for start in range(span.start, span.stop, step):
                    array.read((*[slice(None)] * axis, slice(start, start + step)))

    def is_remote(self, path: str) -> bool:
        array = self.arrays[path][0]
        return isinstance(array, StoredArray) and array.location.is_remote


def _receipt(shared: tuple[Checkpoints, _Targets], name: str, spans: list[slice]) -> Any:
    """A task's receipt. One whose chunks did not outlast a crash of the machine is withdrawn."""
    receipts, targets = shared
    try:
        for span in spans:
            targets.reread(span)
    except DamagedError:
        receipts.forget(name)
    return receipts.load(name)


def _await_receipts(receipts: Checkpoints, names: set[str], label: str) -> None:
    deadline = time.monotonic() + _LISTING_LAG_SECONDS
    while (unseen := names - receipts.names()) and time.monotonic() < deadline:
        time.sleep(1)
    if unseen:
        raise StoreError(
            f"What the workers wrote has not arrived in {label}. "
            "Use a store that this process and all workers share."
        )


def _fill(
    kernel: Callable[[Slabs, Write], T], targets: _Targets, receipts: Checkpoints, slabs: Slabs
) -> tuple[T, list[Any]]:
    name, unwritten = str(slabs.spans[0].start), []
    # When a worker dies, Dask runs its finished tasks again for their results.
    if receipt := receipts.load(name):
        return receipt["result"], []

    batch: list[tuple[str, slice, NDArray[Any]]] = []

    def send_batch() -> None:
        map_on_threads(lambda block: targets.write(*block), batch)
        batch.clear()

    def write(path: str, span: slice, values: NDArray[Any]) -> None:
        if path not in targets.arrays:
            unwritten.append((path, span, values))
        elif targets.is_remote(path) and values.nbytes <= _BATCH_BYTES:
            batch.append((path, span, values.copy()))
            if sum(block.nbytes for _, _, block in batch) > _BATCH_BYTES:
                send_batch()
        else:
            targets.write(path, span, values)

    result = kernel(slabs, write)
    send_batch()
    receipts.save(name, {"result": result})
    return result, unwritten
