"""Gene sets from GMT files or mappings, and why their genes may not match."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from blast_dask.errors import BlastError, some_of
from blast_dask.inputs.files import File
from blast_dask.inputs.text.decoding import Repair, open_lines
from blast_dask.store.location import StorageOptions

GeneSets: TypeAlias = dict[str, frozenset[str]]

_KINDS = {
    "Ensembl ids with versions": r"ENS[A-Z]*\d{11}\.\d+",
    "Ensembl ids": r"ENS[A-Z]*\d{11}",
    "numbers, such as Entrez ids": r"\d+",
    "probe ids": r".*_[as]t|ILMN_\d+|A_\d+_P\d+",
}
_SYMBOLS = "symbols"


def read_gene_sets(given: Any, storage_options: StorageOptions = None) -> GeneSets:
    """From a path, a mapping, or a sequence of those. A repeated name is numbered."""
    is_one = isinstance(given, str | os.PathLike | Mapping) or not isinstance(given, Iterable)
    sets: GeneSets = {}
    for source in [given] if is_one else given:
        for name, genes in _sets_in(source, storage_options):
            unique, number = name, 1
            while sets.setdefault(unique, genes) != genes:
                number += 1
                unique = f"{name} ({number})"
    if not sets:
        raise BlastError("There are no gene sets. Give a GMT file, or a mapping {name: genes}.")
    return sets


def _sets_in(source: Any, options: StorageOptions) -> Iterator[tuple[str, frozenset[str]]]:
    if isinstance(source, str | os.PathLike):
        yield from _read_gmt(File.of(source, options))
        return
    if not isinstance(source, Mapping):
        raise BlastError(
            f"Cannot use a {type(source).__name__} as gene sets. Give the path of a GMT file, or a "
            "mapping {name: genes}."
        )
    for name, genes in source.items():
        if isinstance(genes, str) or not isinstance(genes, Iterable):
            raise BlastError(f"Gene set {name!r} is not a list of genes. Give {{name: [genes]}}.")
        yield str(name), frozenset(map(str, genes))


def _read_gmt(file: File) -> list[tuple[str, frozenset[str]]]:
    if file.is_folder():
        raise BlastError(f"{file.label} is a folder. Name the GMT files in it.")
    repair, sets = Repair(file.label), []
    with open_lines(file) as lines:
        for line in lines:
            name, *cells = (cell.strip().strip('"').strip() for cell in repair(line).split("\t"))
            if name and not name.startswith("#"):
                # Enrichr writes a weight after each gene, as in TP53,1.0.
                genes = (re.sub(r",[-+.\deE]+$", "", cell) for cell in cells[1:])
                sets.append((name, frozenset(filter(None, genes))))
    if not any(genes for _, genes in sets):
        raise BlastError(
            f"{file.label} is not a GMT file. Each line should hold a set's name, a description "
            "and then its genes, with tabs between them."
        )
    return sets


def mismatch(genes: Collection[str], listed: Collection[str]) -> str | None:
    """Why so few of the data's genes are among those that the sets list; None if enough are."""
    exact = sum(gene in listed for gene in genes)
    folded = {gene.casefold() for gene in listed}
    caseless = [gene for gene in genes if gene.casefold() in folded and gene not in listed]
    start = f"Only {exact:,} of the {len(genes):,} genes are in any gene set"
    rename = "rename the genes with prepare's gene_names (--gene-names)"
    if len(caseless) > exact:
        return (
            f"{start}, and {len(caseless):,} more differ only in case, such as {some_of(caseless)}."
            f" Mouse and human symbols differ so. Use gene sets for this species, or {rename}."
        )
    if exact >= 0.05 * min(len(genes), len(listed)):
        return None
    ours, theirs = _kind(genes), _kind(listed)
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


def _kind(labels: Collection[str]) -> str:
    for kind, pattern in _KINDS.items():
        if 2 * sum(bool(re.fullmatch(pattern, label)) for label in labels) > len(labels):
            return kind
    return _SYMBOLS
