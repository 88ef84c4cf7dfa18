"""Gene sets from files, tables or mappings, and why their genes may not match."""

import json
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import pandas as pd

from blast_dask.errors import BlastError, some_of
from blast_dask.interpretation.set_tables import NamedSets, kind_of, sets_in_table
from blast_dask.preparing.files import File, reading
from blast_dask.preparing.text.cells import SPACES, find_delimiter, split
from blast_dask.preparing.text.decoding import open_lines
from blast_dask.preparing.text.workbooks import WORKBOOK_START, open_sheets, sheet_lines
from blast_dask.preparing.vocabulary import squeezed
from blast_dask.store.location import StorageOptions
from blast_dask.studies.labels import text_labels

GeneSets: TypeAlias = dict[str, frozenset[str]]

_FORMS = (
    "Give a GMT or JSON file, a mapping {name: genes}, or a table that has a set in each column "
    "or the two columns 'set' and 'gene'."
)
_GENE_KEYS = ("genesymbols", "genes", "symbols", "members", "geneids")


def read_gene_sets(given: Any, storage_options: StorageOptions = None) -> GeneSets:
    """Read a path, a mapping, a DataFrame, or a sequence of those. A repeated name is numbered."""
    is_one = isinstance(given, str | os.PathLike | Mapping | pd.DataFrame | pd.Series)
    sets: GeneSets = {}
    for source in [given] if is_one or not isinstance(given, Iterable) else given:
        for name, genes in _sets_in(source, storage_options):
            unique, number = name, 1
            while sets.setdefault(unique, genes) != genes:
                number += 1
                unique = f"{name} ({number})"
    if not sets:
        raise BlastError(f"There are no gene sets. {_FORMS}")
    return sets


def _sets_in(source: Any, options: StorageOptions) -> NamedSets:
    if isinstance(source, str | os.PathLike):
        return _read_file(File.of(source, options))
    if isinstance(source, pd.Series):
        is_nested = any(map(pd.api.types.is_list_like, source))
        source = source.to_dict() if is_nested else source.reset_index()
    if isinstance(source, pd.DataFrame):
        return _in_frame("the DataFrame", source)
    if not isinstance(source, Mapping):
        raise BlastError(f"Cannot use a {type(source).__name__} as gene sets. {_FORMS}")
    return list(_in_mapping(source))


def _in_mapping(sets: Mapping[Any, Any]) -> Iterator[tuple[str, frozenset[str]]]:
    for name, genes in sets.items():
        if isinstance(genes, Mapping):
            key = next((key for key in genes if squeezed(str(key)) in _GENE_KEYS), None)
            if key is not None and pd.api.types.is_list_like(genes[key]):
                genes = genes[key]
            elif any(map(pd.api.types.is_list_like, genes.values())):
                yield from _in_mapping(genes)  # A collection of sets.
                continue
        if isinstance(genes, str) or not isinstance(genes, Iterable):
            raise BlastError(f"Gene set {name!r} is not a list of genes. Give {{name: [genes]}}.")
        yield str(name), frozenset(text_labels(genes)) - {""}


def _in_frame(place: str, frame: pd.DataFrame) -> NamedSets:
    is_labelled = frame.index.dtype.kind not in "iu" or frame.index.name is not None
    columns = [(frame.index.name or "", frame.index.to_series())] if is_labelled else []
    columns += frame.items()
    texts = [text_labels([name, *map(_in_one_cell, cells)]) for name, cells in columns]
    rows = list(zip(*texts, strict=True))
    # Numbered columns have no names to give, so the sets are the rows.
    if isinstance(frame.columns, pd.RangeIndex):
        return sets_in_table(place, rows[1:], "rows")
    return sets_in_table(place, rows, "columns")


def _in_one_cell(value: Any) -> Any:
    return ",".join(text_labels(value)) if pd.api.types.is_list_like(value) else value


def _read_file(file: File) -> NamedSets:
    if file.is_folder():
        raise BlastError(f"{file.label} is a folder. Name the files of gene sets in it.")
    endings = set(file.name.lower().split(".")[1:])
    usual = "rows" if "gmt" in endings else "columns" if endings & {"gmx", "grp"} else None
    if file.start(4) == WORKBOOK_START:
        with open_sheets(file) as sheets:
            tables = [[split(line, "\t") for line in sheet_lines(sheet)] for sheet in sheets]
        sets = [each for rows in tables for each in sets_in_table(file.label, rows, usual)]
    else:
        with open_lines(file) as lines:
            text = list(lines)
        if re.match(r'\s*(\{|\[\s*[{"\[])', "".join(text[:5])):
            try:
                sets = _in_json(file.label, "\n".join(text))
            except RecursionError:
                raise BlastError(
                    f"{file.label} is JSON that is nested too deeply. {_FORMS}"
                ) from None
        else:
            sets = sets_in_table(file.label, _cells(text), usual)
    if not any(genes for _, genes in sets):
        raise BlastError(f"{file.label} is not a GMT file, and holds no gene sets. {_FORMS}")
    return sets


def _cells(lines: list[str]) -> list[list[str]]:
    lines = [line for line in lines if not line.lstrip(' "').startswith(("#", "sep="))]
    if any("\t" in line for line in lines):
        # A description may hold a quotation mark that is never closed.
        return [[cell.strip().strip('"').strip() for cell in line.split("\t")] for line in lines]
    delimiter = find_delimiter(lines) or SPACES
    return [split(line, delimiter) for line in lines if line.strip()]


def _in_json(place: str, text: str) -> NamedSets:
    with reading(place, "JSON"):
        content = json.loads(text)
        if isinstance(content, Mapping):
            # R's jsonlite writes a set of one gene without its brackets.
            sets = {name: [v] if isinstance(v, str) else v for name, v in content.items()}
            return list(_in_mapping(sets))
        return _in_frame(place, pd.DataFrame(content))


def spelt_like(sets: GeneSets, genes: Iterable[str]) -> GeneSets:
    """Give genes the case that the data have. The fly has both Dl and dl, so known labels stay."""
    known = dict.fromkeys(genes)
    spelt = {gene.casefold(): gene for gene in reversed(known)}
    return {
        name: frozenset(g if g in known else spelt.get(g.casefold(), g) for g in listed)
        for name, listed in sets.items()
    }


def relabelled(sets: GeneSets, aliases: Mapping[str, str]) -> GeneSets:
    """Give the data's labels to genes that the sets list by their id or symbol."""
    return {name: frozenset(aliases.get(g, g) for g in listed) for name, listed in sets.items()}


def mismatch(genes: Collection[str], listed: Collection[str]) -> str | None:
    """Say why so few of the data's genes are among those that the sets list; None if enough are."""
    exact = sum(gene in listed for gene in genes)
    folded = {gene.casefold() for gene in listed}
    caseless = [gene for gene in genes if gene.casefold() in folded and gene not in listed]
    start = f"Only {exact:,} of the {len(genes):,} genes are in any gene set"
    rename = (
        "rename the genes with prepare's gene_names (--gene-names), which takes a table or the "
        "name of a column of the data's own, such as feature_name in an AnnData's var"
    )
    if len(caseless) > exact:
        return (
            f"{start}, and {len(caseless):,} more differ only in case, such as {some_of(caseless)}."
            " Mouse and human symbols differ so. Use gene sets for this species, or match them "
            "with ignore_case=True (--ignore-case)."
        )
    if exact >= 0.05 * min(len(genes), len(listed)):
        return None
    ours, theirs = kind_of(list(genes)), kind_of(list(listed))
    examples = some_of(genes), some_of(sorted(listed))
    if ours != theirs:
        return (
            f"{start}: the data have {ours} ({examples[0]}), and the sets have {theirs} "
            f"({examples[1]}). Use gene sets with the data's identifiers, or {rename}."
        )
    return (
        f"{start}. The data have genes such as {examples[0]}, and the sets such as {examples[1]}. "
        "Check that both are of one species and use the same identifiers."
    )
