"""`fit` chooses its own settings, so `analyze` leaves all of them open."""

from typing import Any

from blast_dask.workflow.folder import Search


def choose_fit(*_: Any) -> Search:
    return Search(None, None)  # type: ignore[arg-type]
