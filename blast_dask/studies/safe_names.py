"""Names for studies and for sample metadata, made safe for a store."""

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from blast_dask.errors import BlastError
from blast_dask.store.formats import check_study_names

# A fit copies the sample metadata beside these.
_TAKEN_COLUMNS = (
    *("expression", "obs", "gene", "zarr.json", "center", "scale", "noise_variance"),
    *("shared_scores", "specific_scores", "shared_loadings", "specific_loadings"),
    *("shared_factor", "specific_factor"),
)
_COMPARISONS = {">=": "ge", "≥": "ge", "<=": "le", "≤": "le", "!=": "ne", ">": "gt", "<": "lt"}
_COMPARISON = re.compile(f" ?({'|'.join(_COMPARISONS)}) ?")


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
    """Name columns for a store. Where two would get one name, each changed one gets a tag."""
    taken = (*_TAKEN_COLUMNS, *also_taken)
    names = [_plain_name(column, taken) for column in columns]
    uses = Counter(name.casefold() for name in names)
    # A column whose name needs no change keeps it. Of two that differ in case, the first does.
    kept = {name.casefold(): name for name in reversed(columns) if name == _plain_name(name, taken)}
    names = [
        name
        if uses[name.casefold()] == 1 or kept.get(name.casefold()) == column
        else _tagged(column)
        for name, column in zip(names, columns, strict=True)
    ]
    return _made_unique(names, taken)


def stored_column(name: str, columns: Collection[str]) -> str | None:
    """Find the column that a user means, who may know it by the name that it had in a file.

    `columns` must be those of all studies, since one study may have only a namesake.
    """
    plain = _plain_name(name, ())
    spellings = (_tagged(name), name, plain, f"obs_{plain}")
    return next((spelling for spelling in spellings if spelling in columns), None)


def _plain_name(column: str, taken: Collection[str]) -> str:
    spelt = _COMPARISON.sub(lambda found: f"_{_COMPARISONS[found[1]]}_", column)
    # No spaces: xarray lists an array's coordinates in one space-separated string.
    name = _shortened(re.sub(r"[^\w.+-]", "_", spelt)).rstrip(".")
    is_taken = name.casefold() in taken or not name or name.startswith(("__", "."))
    return f"obs_{name}" if is_taken else name


def _tagged(column: str) -> str:
    """The tag follows from the name alone, so a look-up needs no record of it."""
    return f"{_plain_name(column, _TAKEN_COLUMNS)[:140]}_{zlib.crc32(column.encode()) % 2**16:04x}"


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
