"""Writing a store so that it is either whole or plainly unfinished.

A run builds its result under ``_work/<run>/`` inside the output and moves it into place at
the end. So an old result outlives a failed attempt to replace it, stray workers of a dead run
can reach nothing that matters, and an interrupted run leaves what the next needs to go on.
"""

import json
import re
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from types import TracebackType
from typing import Any, Self

from blast_dask.errors import BlastError, StoreError
from blast_dask.stages import begin_stage
from blast_dask.store.copies import is_copy
from blast_dask.store.descriptions import describe_group
from blast_dask.store.formats import (
    WORK_FOLDER,
    Format,
    check_kind,
    format_attrs,
    is_ours,
    read_attrs,
)
from blast_dask.store.location import Location
from blast_dask.store.problems import DamagedError, LostWorkError, UnreachableError
from blast_dask.store.transactions.finished import (
    check_chunks,
    comes_from,
    note_skipped,
    origin_of,
    skips_finished,
)
from blast_dask.store.transactions.lease import Lease
from blast_dask.store.transactions.publishing import Publication


def check_output(
    target: Location, kind: Format, overwrite: bool, inputs: Iterable[Location] = ()
) -> None:
    """Refuse an output that must not be written. This only reads."""
    for source in inputs:
        if target.contains(source) or source.contains(target):
            raise StoreError(
                f"The output {target.label} and the input {source.label} overlap, and inputs are "
                "never overwritten. Choose an output elsewhere."
            )
    for folder in target.path.parents if target.path else ():
        if (folder / "zarr.json").is_file() and is_ours(read_attrs(Location.of(folder))):
            raise StoreError(
                f"The output {target.label} and the store {folder} overlap, and a store holds "
                "nothing but its own arrays. Choose an output elsewhere."
            )
    if target.store.read_only:
        raise StoreError(f"{target.label} is read-only. Choose an output that can be written.")
    attrs = read_attrs(target)
    is_file = target.path is not None and target.path.is_file()
    if (attrs or {}).get("format") != kind.name and (is_file or _holds_more_than_work(target)):
        raise StoreError(
            f"{target.label} already exists and is not {kind.noun} of blast-dask, so it is left "
            "alone, even with overwrite=True. Choose another output, or remove it yourself."
        )
    if attrs is not None:
        check_kind(target.label, attrs, kind)
        may_go_on = overwrite or skips_finished()
        if attrs.get("complete") and not may_go_on and not _read_record(target):
            raise _exists(target)


class Transaction:
    """The right to write one store, as a context manager.

    Parameters
    ----------
    target, kind, overwrite, inputs
        The output and what it must not harm, as for `check_output`.
    recipe
        Everything that decides the result, as JSON. Unfinished work with the same recipe is
        resumed. Without one, the work cannot be resumed and is removed if the run fails.
    data_version
        Changes whenever the input's bytes may have changed; None if that cannot be known.

    Attributes
    ----------
    staged
        Where to build the new store.
    scratch
        Room for checkpoints and temporary arrays.
    data_unchanged
        False if resumed work must first be checked against the data.
    published
        True on entry if there is nothing left to do: an interrupted run had only to be moved into
        place, or under `skipping_finished` the same recipe and data made the store that is there.
    """

    def __init__(
        self,
        target: Location,
        kind: Format,
        *,
        overwrite: bool,
        inputs: Iterable[Location] = (),
        recipe: Mapping[str, Any] | None = None,
        data_version: str | None = None,
    ) -> None:
        check_output(target, kind, overwrite, inputs)
        self.target, self._kind, self.overwrite = target, kind, overwrite
        self._work = target / WORK_FOLDER
        self._lease = Lease(self._work / "lease.json")
        self._made_folder = target.path is not None and not target.path.exists()
        self._data_version = data_version
        self._record: dict[str, Any] = {
            "run": uuid.uuid4().hex,
            "recipe": json.loads(json.dumps(recipe)),
            "data_version": data_version,
            "phase": "building",
        }
        self.resumed = False
        self.data_unchanged = True
        self.published = False

    @property
    def staged(self) -> Location:
        return self._work / self._record["run"] / "store"

    @property
    def scratch(self) -> Location:
        return self._work / self._record["run"] / "scratch"

    def __enter__(self) -> Self:
        self._lease.acquire()
        try:
            self._begin()
        except BaseException:
            self._leave()
            raise
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        is_lost = isinstance(error, DamagedError) and error.lies_in(self._work)
        with suppress(OSError):
            if self._record["phase"] == "building" and (is_lost or self._is_hopeless(error)):
                self.discard()
        self._leave()
        if is_lost:
            raise LostWorkError(
                f"The unfinished work in {self.target.label} was damaged, as by a crash of the "
                "machine, and has been removed. Run the same command again."
            ) from error

    def discard(self) -> None:
        """Remove the unfinished work, so that the next run starts afresh."""
        if self._lease.held():
            self._clear_work()
            if not (read_attrs(self.target) or {}).get("complete"):
                (self.target / "zarr.json").unlink()

    def confirm(self) -> None:
        """Raise if another run has taken the output over."""
        self._lease.confirm()

    def restart(self) -> None:
        """Drop resumed work that turned out to come from other data, if overwriting is allowed."""
        if not self.overwrite:
            raise self._other_run("other data")
        self.start_afresh()

    def start_afresh(self) -> None:
        """Drop resumed work, and move to a folder that the old run's workers do not know."""
        self._clear_work()
        self._record |= {"run": uuid.uuid4().hex, "data_version": self._data_version}
        self.resumed, self.data_unchanged = False, True
        self._save_record()

    def publish(self, attrs: Mapping[str, Any], only: str | None = None) -> None:
        """Move the staged store into place and mark it complete.

        With `only`, that one top-level group is replaced and the rest of the store stays.
        """
        begin_stage("Publishing")
        self.confirm()
        version = attrs.get("format_version", 1)
        attrs = {**attrs, **format_attrs(self._kind, complete=True, version=version)}
        origin = origin_of(attrs, self._record["recipe"], self._data_version)
        if origin := (read_attrs(self.target) or {}).get("origin") if only else origin:
            attrs["origin"] = origin
        publication = Publication.of(self.staged, self.target, attrs, only)
        self._record |= {
            "phase": "clearing" if publication.old else "moving",
            "data_version": self._data_version,
            "attrs": attrs,
            "old": publication.old,
            "new": publication.new,
        }
        self._save_record(durable=bool(publication.old))
        self._finish_publishing(self._record)
        self.published = True

    def _begin(self) -> None:
        earlier, attrs = _read_record(self.target), read_attrs(self.target)
        recipe, data_version = self._record["recipe"], self._data_version
        same_recipe = recipe is not None and earlier.get("recipe") == recipe
        same_data = data_version is not None and earlier.get("data_version") == data_version
        if earlier and earlier["phase"] != "building":
            self._finish_publishing(earlier)
            self.published = same_recipe and same_data and self._is_sound(earlier["attrs"])
            attrs, earlier = earlier["attrs"], {}
        elif attrs and attrs.get("complete") and skips_finished():
            is_ours = comes_from(attrs, recipe, data_version) and not is_copy(
                self.target, attrs, {}
            )
            self.published = is_ours and self._is_sound(attrs)
            if self.published:
                note_skipped(self.target)
        if self.published:
            return
        if attrs and attrs.get("complete") and not self.overwrite:
            raise _exists(self.target)
        if earlier and same_recipe:
            self._record, self.resumed, self.data_unchanged = earlier, True, same_data
            return
        if earlier.get("recipe") is not None and not self.overwrite:
            given = recipe or {}
            changed = [key for key, value in earlier["recipe"].items() if given.get(key) != value]
            raise self._other_run(f"other settings or data ({', '.join(changed)})")
        self._clear_work()
        if attrs is None:
            self._mark_unfinished()
        self._save_record()

    def _is_sound(self, attrs: Mapping[str, Any]) -> bool:
        """A crash of the machine may have cost chunks that were not yet on the disk."""
        try:
            check_chunks(self.target, attrs)
        except DamagedError:
            if not self.overwrite:
                raise
            return False
        return True

    def _is_hopeless(self, error: BaseException | None) -> bool:
        """Whether a later run could do nothing with the work that this error interrupted."""
        # Bad input will not mend by itself.
        is_bad_input = isinstance(error, BlastError) and not isinstance(error, UnreachableError)
        return not self.published and (
            self._record["recipe"] is None or (is_bad_input and not self.resumed)
        )

    def _finish_publishing(self, record: dict[str, Any]) -> None:
        """Every step can be repeated, so the next run finishes what a killed one began."""
        staged = self._work / record["run"] / "store"
        publication = Publication(
            staged, self.target, record["attrs"], record["old"], record["new"]
        )
        if record["phase"] == "clearing":
            self._mark_unfinished()
            publication.clear()
            self._save_record(record | {"phase": "moving"}, durable=True)
        publication.move(self.confirm)
        begin_stage("Tidying up")
        self._clear_work()

    def _mark_unfinished(self) -> None:
        group = describe_group(format_attrs(self._kind, complete=False))
        (self.target / "zarr.json").write(group, durable=True)

    def _save_record(self, record: Mapping[str, Any] | None = None, durable: bool = False) -> None:
        data = json.dumps(record or self._record).encode()
        (self._work / "run.json").write(data, durable=durable)

    def _clear_work(self) -> None:
        (self._work / "run.json").unlink()
        for name in self.target.children() if self.target.path is not None else ():
            if _is_half_written_root(name):
                (self.target / name).unlink()
        for name in self._work.children():
            if not name.startswith("lease.json"):
                # Tasks of a failed graph may still be writing here; the next run sweeps up.
                with suppress(OSError):
                    (self._work / name).delete()

    def _leave(self) -> None:
        with suppress(OSError):
            self._lease.release()
            if self._work.path is not None and self.target.path is not None:
                self._work.path.rmdir()
                if self._made_folder:
                    self.target.path.rmdir()

    def _other_run(self, difference: str) -> StoreError:
        return StoreError(
            f"{self.target.label} holds an unfinished run with {difference}. Repeat that run to "
            "finish it, pass overwrite=True (--overwrite) to start afresh, or use another output."
        )


def _holds_more_than_work(target: Location) -> bool:
    return any(n != WORK_FOLDER and not _is_half_written_root(n) for n in target.children())


def _is_half_written_root(name: str) -> bool:
    return bool(re.fullmatch(r"zarr\.json\.[0-9a-f]{32}\.partial", name))


def _read_record(target: Location) -> dict[str, Any]:
    try:
        return dict(json.loads((target / WORK_FOLDER / "run.json").read() or b"{}"))
    except ValueError:
        return {}


def _exists(target: Location) -> StoreError:
    unlike = ", and is not known to come from these settings and inputs" if skips_finished() else ""
    return StoreError(
        f"{target.label} already exists{unlike}. Choose another output, or pass overwrite=True "
        "(--overwrite) to replace it."
    )
