"""`enrich`: the known gene sets that each program resembles."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from blast_dask.errors import BlastError, require_choice, warn
from blast_dask.gene_programs.names import SURE_LFSR, with_names
from blast_dask.interpretation.gene_sets import (
    GeneSets,
    mismatch,
    read_gene_sets,
    relabelled,
    spelt_like,
)
from blast_dask.linalg.dense import Array
from blast_dask.store.location import StorageOptions, StoreLike
from blast_dask.store.programs import as_programs
from blast_dask.studies.labels import gene_aliases

_MOST_GENES, _LARGEST_SHARE, _SMALLEST_SET = 200, 0.1, 5
_COLUMNS = {
    "program": int,
    "direction": object,
    "gene_set": object,
    "size": int,
    "overlap": int,
    "p_value": float,
    "q_value": float,
    "genes": object,
}


def enrich(
    programs: "xr.DataTree | StoreLike",
    gene_sets: Any,
    *,
    ignore_case: bool = False,
    storage_options: StorageOptions = None,
) -> pd.DataFrame:
    """Test which gene sets share more genes with a program than chance would give.

    A program has two lists: the genes that rise with its score, and those that fall. Each holds
    the strongest genes whose lfsr is under 0.05, at most 200 or a tenth of all genes. Every set
    with five or more of the fitted genes is tested against each list, by the hypergeometric law.

    Parameters
    ----------
    programs : programs, or their store
    gene_sets : path, mapping, DataFrame, or sequence of those
        ``{name: genes}``; GMT, with or without descriptions; JSON; or a table that has a set in
        each column, or a row for each pair of set and gene. Files may be compressed.
    ignore_case : bool
        Match genes whose labels differ only in case, as most of mouse and human do.
    storage_options : mapping, optional
        Passed to fsspec for each argument that is a URL.

    Returns
    -------
    pandas.DataFrame
        A row for each test, the strongest first: ``program``; ``direction``, "up" or "down";
        ``gene_set``; its ``size`` among the fitted genes; the ``overlap``; ``p_value``;
        ``q_value``, by Benjamini and Hochberg over all rows; the ``genes`` of the overlap,
        strongest first, joined by semicolons; and ``program_name``.

    Raises
    ------
    BlastError
        If no set has five of the fitted genes. The message says why, where it can tell.
    """
    tree = as_programs(programs, storage_options)
    genes = tree["gene"].to_numpy()
    require_choice("ignore_case", ignore_case, (True, False))
    sets = read_gene_sets(gene_sets, storage_options)
    aliases = gene_aliases(tree)
    sets = spelt_like(sets, [*genes, *aliases]) if ignore_case else sets
    names, members = tested_sets(relabelled(sets, aliases), genes)
    parts = []
    for program, direction, chosen, known in _gene_lists(tree):
        sizes, hits = members @ known, members[:, chosen].tocsr()
        hits.sort_indices()
        overlaps = np.diff(hits.indptr).astype(int)
        pairs, which = np.unique(np.c_[overlaps, sizes], axis=0, return_inverse=True)
        chances = scipy.stats.hypergeom.sf(pairs[:, 0] - 1, known.sum(), pairs[:, 1], len(chosen))
        shared = np.split(genes[chosen][hits.indices], hits.indptr[1:-1])
        rows = pd.DataFrame(
            {"program": program, "direction": direction, "gene_set": names, "size": sizes}
            | {"overlap": overlaps, "p_value": chances[which.ravel()], "q_value": np.nan}
            | {"genes": list(map(";".join, shared))}
        )
        parts.append(rows[sizes >= _SMALLEST_SET])
    if not parts:
        return with_names(pd.DataFrame(columns=list(_COLUMNS)).astype(_COLUMNS), tree)
    table = pd.concat(parts, ignore_index=True)
    table["q_value"] = scipy.stats.false_discovery_control(table["p_value"].clip(0, 1))
    return with_names(table.sort_values("p_value", kind="stable", ignore_index=True), tree)


def tested_sets(sets: GeneSets, genes: Sequence[str] | Array) -> tuple[list[str], Any]:
    """Return the sets with enough of these genes, and a sparse matrix of sets by genes."""
    positions = {gene: position for position, gene in enumerate(genes)}
    found = {
        name: [positions[g] for g in listed if g in positions] for name, listed in sets.items()
    }
    kept = {name: columns for name, columns in found.items() if len(columns) >= _SMALLEST_SET}
    problem = mismatch(positions, frozenset().union(*sets.values()))
    if not kept:
        advice = problem or "Use larger sets, or keep more genes in prepare."
        raise BlastError(f"No gene set has {_SMALLEST_SET} or more of the fitted genes. {advice}")
    if problem:
        warn(problem)
    columns = np.concatenate(list(kept.values()))
    starts = np.cumsum([0, *map(len, kept.values())])
    matrix = scipy.sparse.csr_array(
        (np.ones(len(columns), int), columns, starts), (len(kept), len(genes))
    )
    return list(kept), matrix.tocsc()


def _gene_lists(programs: xr.DataTree) -> Iterator[tuple[int, str, Array, Array]]:
    """Yield each program and direction, its genes, and a mask of the genes that could have been."""
    loadings, rates = (programs[name].to_numpy() for name in ("loadings", "lfsr"))
    for column, program in enumerate(programs["program"].to_numpy().tolist()):
        known = ~np.isnan(loadings[:, column])
        most = max(1, min(_MOST_GENES, int(_LARGEST_SHARE * known.sum())))
        for direction, signed in (("up", loadings[:, column]), ("down", -loadings[:, column])):
            sure = np.flatnonzero((rates[:, column] < SURE_LFSR) & (signed > 0))
            if sure.size:
                yield (
                    program,
                    direction,
                    sure[np.argsort(-signed[sure], kind="stable")[:most]],
                    known,
                )
