"""The labels of samples and genes as text, and what their look tells."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Labels: TypeAlias = NDArray[np.object_]
_GENE_ID = re.compile(
    r"ENS[A-Z]*[GTP]\d{11}|FBgn\d{7}|WBGene\d{8}|AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC]"
    r"|[NX][MR]_\d{6}|cg\d{8}$|ILMN_\d+$|A_\d\d_P\d+$|.+_at$"
)
_SAMPLE_ID = re.compile(r"GSM\d+|[SED]R[RSX]\d{5}|TCGA[-.]|GTEX[-.]|.*[ACGT]{12}")
_SYMBOL_FAMILY = re.compile(
    r"(RP[LS]|SLC|ZNF|ZFP|TMEM|CCDC|CYP|COL|KIF|RAB|USP|DDX|ABC[A-G])\d", re.I
)
_BARCODE = re.compile("[ACGT]{12}")
_EXAMINED_LABELS = 5000
# The coordinates beside ``gene`` that hold its other names, where the sources had them.
GENE_ID, GENE_SYMBOL = "gene_id", "gene_symbol"


def text_labels(values: Iterable[Any]) -> Labels:
    """Labels as text. A true null becomes the empty label; the text "nan" stays."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype):
        return np.append(text_labels(values.cat.categories), "")[values.cat.codes.to_numpy()]
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if values.dtype == object else values.tolist()
    if isinstance(values, np.ndarray) and values.dtype.kind == "T":
        return values.astype(object)
    if is_text(values):
        return np.array(values)
    return np.array([v if type(v) is str else _as_text(v) for v in values], dtype=object)


def is_text(values: object) -> bool:
    """Whether it is an array of plain strings already."""
    is_flat = isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    return is_flat and {*map(type, cast(Labels, values))} == {str}


def numbered(count: int) -> Labels:
    return np.array([str(number) for number in range(count)], dtype=object)


def is_numbering(labels: Labels) -> bool:
    """Whether labels merely count their rows, from 0 or from 1."""
    if len(labels) < 2 or labels[0] not in ("0", "1"):
        return False
    return all(label == str(number) for number, label in enumerate(labels, int(labels[0])))


def are_barcodes(labels: Labels) -> bool:
    return all(map(_BARCODE.search, labels[:20]))


def gene_aliases(tree: Any) -> dict[str, str]:
    """Map the ids and symbols of a tree's genes to their labels. A label is no other's alias."""
    genes, aliases = tree["gene"].to_numpy(), dict[str, str]()
    for name in (name for name in (GENE_SYMBOL, GENE_ID) if name in tree.coords):
        aliases |= dict(zip(tree[name].to_numpy()[::-1], genes[::-1], strict=True))
    for taken in ("", *genes) if aliases else ():
        aliases.pop(taken, None)
    return aliases


def as_r_name(label: str) -> str:
    """Spell a label as R's make.names does."""
    name = re.sub(r"[^\w.]", ".", label)
    return name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}"


def natural_order(text: str) -> list[Any]:
    """A sort key that puts batch2 before batch10."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [[int(part) if at % 2 else part for at, part in enumerate(parts)], text]


def plain_values(values: Any) -> NDArray[Any]:
    """Numbers, booleans or text. A gap is NaN among numbers, and empty among text."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return values
    column = pd.Series(values)
    dtype = column.cat.categories.dtype if column.dtype == "category" else column.dtype
    if dtype.kind not in "biuf":
        return text_labels(column)
    if dtype.kind != "f" and column.isna().any():
        # Floats would round large whole numbers, such as ids.
        is_exact = all(abs(int(value)) < 2**53 for value in column.dropna().unique())
        return (
            column.astype("Float64").to_numpy(float, na_value=np.nan)
            if is_exact
            else text_labels(column.astype(object))
        )
    plain = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return column.to_numpy(plain, na_value=np.nan) if dtype.kind == "f" else column.to_numpy(plain)


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, tuple):
        return "_".join(map(_as_text, value))
    if isinstance(value, float) and value.is_integer():
        return str(int(value))  # One null among integer ids makes pandas hold them all as floats.
    return "" if pd.isna(value) else str(value)


def genes_in_by_look(rows: Labels | None, columns: Labels | None) -> str | None:
    """Where the genes are, if the labels are of a well-known kind."""
    votes = set()
    for axis, labels in (("rows", rows), ("columns", columns)):
        if labels is None:
            continue
        some = labels[:: max(1, len(labels) // _EXAMINED_LABELS)]
        families = {found[1].upper() for label in some if (found := _SYMBOL_FAMILY.match(label))}
        if len(families) >= 4 or 2 * sum(bool(_GENE_ID.match(label)) for label in some) > len(some):
            votes.add(axis)
        elif 2 * sum(bool(_SAMPLE_ID.match(label)) for label in some) > len(some):
            votes.add("columns" if axis == "rows" else "rows")
    return votes.pop() if len(votes) == 1 else None
