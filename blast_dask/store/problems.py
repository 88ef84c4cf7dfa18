"""The kinds of `StoreError` that decide what becomes of a run's unfinished work."""

from blast_dask.errors import StoreError
from blast_dask.store.location import Location


class DamagedError(StoreError):
    """Part of a store is lost or has changed. `address` says which."""

    address = ""

    @classmethod
    def at(cls, location: Location, problem: str) -> "DamagedError":
        error = cls(
            f"{location.label} is damaged at {location.prefix}: {problem}. "
            "Restore the store from a copy, or write it again with overwrite=True."
        )
        error.address = location.address
        return error

    def lies_in(self, folder: Location) -> bool:
        return self.address.startswith(f"{folder.address}/")


class UnreachableError(StoreError):
    """In mid-run, a worker cannot reach what it needs. The work so far is sound, and is kept."""


class NoRoomError(StoreError):
    """The disk cannot hold a run's output. Another try can succeed once it has room."""


class LostWorkError(StoreError):
    """Unfinished work was damaged and has been removed, so that another try can succeed."""
