"""A result under construction, in a store or in memory, and the tasks that fill it gene by gene."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from blast_dask.errors import StoreError
from blast_dask.model.sums import sum_of
from blast_dask.runtime.execution import Executor
from blast_dask.store.arrays import StoredArray
from blast_dask.store.schema import Schema
from blast_dask.store.transaction import Transaction
from blast_dask.store.tree import TreeWriter
from blast_dask.sweeps.checkpoints import Checkpoints
from blast_dask.sweeps.slabs import Cut, Share, Slabs, map_slabs

# NFS clients keep a folder's listing for up to a minute.
_LISTING_LAG_SECONDS = 90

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
        self._dims: dict[str, tuple[str, ...]] = {}
        self.arrays: dict[str, Target] = {}
        self.checkpoints = Checkpoints(transaction.scratch if transaction else None)

    def put(self, path: str, values: Any, dim: str | None = None, **attrs: str) -> None:
        """Add a whole variable, or a coordinate along `dim` (by default, its own name)."""
        self.arrays[path] = np.asarray(values)
        attrs |= self._declare(path, dim)
        if self._tree is not None:
            self._tree.write(path, self._dims[path], np.asarray(values), attrs=attrs)

    def create(self, path: str, shape: Sequence[int], dtype: DTypeLike, chunk_genes: int) -> None:
        """Add a variable for `fill` to write, in spans that are multiples of `chunk_genes`."""
        attrs = self._declare(path, None)
        if self._tree is None:
            self.arrays[path] = np.empty(shape, dtype)
            return
        dims = self._dims[path]
        chunks = [chunk_genes if dim == "gene" else n for dim, n in zip(dims, shape, strict=True)]
        self.arrays[path] = self._tree.create(path, dims, shape, dtype, chunks, attrs=attrs)

    def fill(
        self,
        label: str,
        kernel: Callable[[Slabs, Write], T],
        cut: Cut,
        paths: Sequence[str],
        slabs_per_task: int = 1,
    ) -> T:
        """Run ``kernel(slabs, write)`` over a cut along genes, and add up what it returns.

        A task leaves a receipt once its chunks are written, and is not run again after that.
        """
        receipts = self.checkpoints / label.lower()
        firsts = range(0, len(cut.spans), slabs_per_task)
        shares = {
            str(cut.spans[i].start): Share(0, range(len(cut.spans))[i : i + slabs_per_task])
            for i in firsts
        }
        found = {name: receipts.load(name) for name in receipts.names() & set(shares)}
        results = {name: receipt["result"] for name, receipt in found.items() if receipt}
        left = [name for name in shares if name not in results]
        targets = _Targets({p: (self.arrays[p], self._dims[p].index("gene")) for p in paths})
        task = partial(_fill, kernel, targets, receipts)
        done = map_slabs(self.executor, label, task, [cut], [shares[name] for name in left])
        for name, (result, unwritten) in zip(left, done, strict=True):
            results[name] = result
            while unwritten:
                targets.write(*unwritten.pop())
        if self._transaction is not None:
            self._transaction.confirm()
            deadline = time.monotonic() + _LISTING_LAG_SECONDS
            while (unseen := set(shares) - receipts.names()) and time.monotonic() < deadline:
                time.sleep(1)
            if unseen:
                raise StoreError(
                    f"What the workers wrote has not arrived in {self._transaction.target.label}. "
                    "Use a store that this process and all workers share."
                )
        return sum_of(results[name] for name in shares)

    def manifest(self) -> dict[str, list[str]]:
        assert self._tree is not None
        return self._tree.manifest()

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
                if ancestor and ancestor not in self._tree.manifest():
                    self._tree.add_group(ancestor)
        return self._attrs(path)

    def _attrs(self, path: str) -> dict[str, str]:
        variable = self._schema.declared(path)
        return {"description": variable.meaning} if variable else {}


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


def _fill(
    kernel: Callable[[Slabs, Write], T], targets: _Targets, receipts: Checkpoints, slabs: Slabs
) -> tuple[T, list[Any]]:
    name, unwritten = str(slabs.spans[0].start), []
    # When a worker dies, Dask runs its finished tasks again for their results.
    if receipt := receipts.load(name):
        return receipt["result"], []

    def write(path: str, span: slice, values: NDArray[Any]) -> None:
        if path in targets.arrays:
            targets.write(path, span, values)
        else:
            unwritten.append((path, span, values))

    result = kernel(slabs, write)
    receipts.save(name, {"result": result})
    return result, unwritten
