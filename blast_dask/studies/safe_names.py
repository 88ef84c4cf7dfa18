"""Names for studies and for sample metadata, made safe for a store."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from blast_dask.errors import BlastError
from blast_dask.store.formats import check_study_names

# A fit copies the sample metadata beside these.
_TAKEN_COLUMNS = (
    *("expression", "obs", "gene", "zarr.json", "center", "scale", "noise_variance"),
    *("shared_scores", "specific_scores", "shared_loadings", "specific_loadings"),
    *("shared_factor", "specific_factor"),
)


def safe_study_names(values: Sequence[str]) -> list[str]:
    """Names for the values of a `group_by` column, which the user cannot easily change."""
    names = []
    for value in values:
        name = "".join(c if c.isprintable() and c not in "/\\" else "_" for c in value).strip()
        try:
            check_study_names([name])
        except BlastError:
            name = f"study_{_shortened(name)}".strip()
        names.append(name)
    return _made_unique(names, ())


def safe_column_names(columns: Sequence[str], also_taken: Sequence[str] = ()) -> list[str]:
    names, taken = [], (*_TAKEN_COLUMNS, *also_taken)
    for column in columns:
        # No spaces: xarray lists an array's coordinates in one space-separated string.
        name = _shortened(re.sub(r"[^\w.+-]", "_", column)).rstrip(".")
        is_taken = name.casefold() in taken or not name or name.startswith(("__", "."))
        names.append(f"obs_{name}" if is_taken else name)
    # Columns whose names need no change keep them.
    order = sorted(range(len(names)), key=lambda at: names[at] != columns[at])
    unique = dict(zip(order, _made_unique([names[at] for at in order], taken), strict=True))
    return [unique[at] for at in range(len(names))]


def _shortened(name: str) -> str:
    return name.encode()[:150].decode(errors="ignore")


def _made_unique(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """Number the names that a case-blind file system would confuse."""
    seen, unique = set(taken), []
    for name in names:
        candidate, number = name, 1
        while (key := unicodedata.normalize("NFC", candidate).casefold()) in seen:
            number += 1
            candidate = f"{name}_{number}"
        seen.add(key)
        unique.append(candidate)
    return unique
