"""Writing a store so that it is either whole or plainly unfinished.

A run builds its result under ``_work/<run>/`` inside the output and moves it into place at
the end. So an old result outlives a failed attempt to replace it, stray workers of a dead run
can reach nothing that matters, and an interrupted run leaves what the next needs to go on.
"""

import json
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from types import TracebackType
from typing import Any, Self

from blast_dask.errors import BlastError, StoreError
from blast_dask.store.formats import (
    WORK_FOLDER,
    Format,
    check_kind,
    format_attrs,
    is_ours,
    read_attrs,
    write_group,
)
from blast_dask.store.lease import Lease
from blast_dask.store.location import Location

_GROUPS = ("gene", "estimates", "posterior", "diagnostics", "statistics", "studies")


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
    is_foreign = is_file or set(target.children()) - {WORK_FOLDER}
    if is_foreign and (attrs or {}).get("format") != kind.name:
        raise StoreError(
            f"{target.label} already exists and is not {kind.noun} of blast-dask, so it is left "
            "alone, even with overwrite=True. Choose another output, or remove it yourself."
        )
    if attrs is not None:
        check_kind(target.label, attrs, kind)
        if attrs.get("complete") and not overwrite and not _read_record(target):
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
        # Bad input will not mend by itself, so there is nothing to come back to.
        is_bad_input = isinstance(error, BlastError) and not self.resumed
        hopeless = self._record["recipe"] is None or is_bad_input
        with suppress(OSError):
            if self._record["phase"] == "building" and hopeless and self._lease.held():
                self._clear_work()
                if not (read_attrs(self.target) or {}).get("complete"):
                    (self.target / "zarr.json").delete()
        self._leave()

    def confirm(self) -> None:
        """Raise if another run has taken the output over."""
        self._lease.confirm()

    def restart(self) -> None:
        """Drop resumed work that turned out to come from other data."""
        if not self.overwrite:
            raise self._other_run("other data")
        self._clear_work()
        self._record["run"] = uuid.uuid4().hex
        self.resumed, self.data_unchanged = False, True
        self._save_record()

    def publish(self, attrs: Mapping[str, Any], only: str | None = None) -> None:
        """Move the staged store into place and mark it complete.

        With `only`, that one top-level group is replaced and the rest of the store stays.
        """
        self.confirm()
        new = [only] if only else [name for name in self.staged.children() if name != "zarr.json"]
        before = read_attrs(self.target) or {}
        listed = [*before.get("studies", ()), *before.get("arrays", {}).get("", ())]
        old = [*listed, *_GROUPS] if before.get("complete") else []
        version = attrs.get("format_version", 1)
        self._record |= {
            "phase": "clearing",
            "attrs": {**attrs, **format_attrs(self._kind, complete=True, version=version)},
            "old": new if only else sorted({*old, *new}),
            "new": new,
        }
        self._save_record()
        self._finish_publishing(self._record)
        self.published = True

    def _begin(self) -> None:
        earlier = _read_record(self.target)
        recipe, data_version = self._record["recipe"], self._record["data_version"]
        same_recipe = recipe is not None and earlier.get("recipe") == recipe
        same_data = data_version is not None and earlier.get("data_version") == data_version
        if earlier and earlier["phase"] != "building":
            self._finish_publishing(earlier)
            self.published, earlier = same_recipe and same_data, {}
            if self.published:
                return
        attrs = read_attrs(self.target)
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
            write_group(self.target, format_attrs(self._kind, complete=False))
        self._save_record()

    def _finish_publishing(self, record: dict[str, Any]) -> None:
        """Every step can be repeated, so the next run finishes what a killed one began."""
        staged = self._work / record["run"] / "store"
        if record["phase"] == "clearing":
            write_group(self.target, format_attrs(self._kind, complete=False))
            for name in record["old"]:
                (self.target / name).delete()
            self._save_record(record | {"phase": "moving"})
        for name in set(record["new"]) & set(staged.children()):
            self.confirm()
            (staged / name).move_to(self.target / name)
        write_group(self.target, record["attrs"])
        self._clear_work()

    def _save_record(self, record: Mapping[str, Any] | None = None) -> None:
        (self._work / "run.json").write(json.dumps(record or self._record).encode())

    def _clear_work(self) -> None:
        (self._work / "run.json").delete()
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


def _read_record(target: Location) -> dict[str, Any]:
    try:
        return dict(json.loads((target / WORK_FOLDER / "run.json").read() or b"{}"))
    except ValueError:
        return {}


def _exists(target: Location) -> StoreError:
    return StoreError(
        f"{target.label} already exists. Choose another output, or pass overwrite=True "
        "(--overwrite) to replace it."
    )
