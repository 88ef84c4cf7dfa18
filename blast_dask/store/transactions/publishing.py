"""Moving a staged store into place, in steps that can each be repeated.

Chunks are not flushed, which would slow every local run: one that a crash of the machine has cost
fails its checksum. But a chunk of a replaced store would pass, and that store must not be given up
for one that is not yet on the disk. So a replacement is flushed, and in order.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from blast_dask.stages import begin_stage, begin_task
from blast_dask.store.descriptions import describe_group
from blast_dask.store.disk import flush, flush_tree, remove_half_written
from blast_dask.store.formats import WORK_FOLDER, read_attrs
from blast_dask.store.index import hosts_in, read_index
from blast_dask.store.location import Location

_GROUPS = ("gene", "estimates", "posterior", "diagnostics", "statistics", "studies")


@dataclass(frozen=True)
class Publication:
    """The top-level names that leave the target, those that come, and the root's attributes."""

    staged: Location
    target: Location
    attrs: Mapping[str, Any]
    old: list[str]
    new: list[str]

    @classmethod
    def of(
        cls, staged: Location, target: Location, attrs: Mapping[str, Any], only: str | None
    ) -> "Publication":
        """Work out the steps. If anything is to be replaced, make the staged store safe first."""
        in_staged, in_target = target.each(Location.children, [staged, target])
        new = {only} if only else {*in_staged, *_listed(attrs)} - {"zarr.json"}
        present = set(in_target) - {"zarr.json", WORK_FOLDER}
        before = (read_attrs(target) if present and not only else None) or {}
        replaced = {*_listed(before), *_GROUPS} if before.get("complete") else set()
        old = [only] if only else sorted(present & (replaced | new))
        if staged.path is not None:
            remove_half_written(staged.path)
        if old and staged.path is not None:
            flush_tree(staged.path)
            flush(staged.path.parent)
        return cls(staged, target, attrs, old, sorted(new))

    def clear(self) -> None:
        self.target.each(self._remove, self.old)
        if self.target.path is not None:
            flush(self.target.path)

    def move(self, confirm: Callable[[], None]) -> None:
        """Bring in the new names, and mark the store complete if `confirm` does not object."""
        if self.target.path is None:
            self.target.each(lambda step: step(), [self._copy, self._unpack_index])
        else:
            for name in set(self.new) & set(self.staged.children()):
                begin_task("Moving")
                confirm()
                (self.staged / name).move_to(self.target / name)
            if self.old:
                flush(self.target.path)
        confirm()
        (self.target / "zarr.json").write(describe_group(self.attrs), durable=bool(self.old))

    def _remove(self, name: str) -> None:
        begin_task("Removing")
        (self.target / name).delete()

    def _copy(self) -> None:
        wanted = set(self.new)
        self.staged.copy_to(self.target, lambda key: key.partition("/")[0] in wanted)

    def _unpack_index(self) -> None:
        begin_stage("Unpacking the index")
        copies = read_index(self.staged, hosts_in(self.attrs.get("arrays", {})))
        self.target.each(lambda key: (self.target / key).write(copies[key]), copies)


def _listed(attrs: Mapping[str, Any]) -> set[str]:
    """The top-level groups and arrays that a root lists."""
    manifest = attrs.get("arrays", {})
    groups = {group.partition("/")[0] for group in manifest} - {""}
    return {*groups, *manifest.get("", ()), *(() if manifest else attrs.get("studies", ()))}
