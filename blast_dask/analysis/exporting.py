"""Results for other programs: tables, graph files and AnnData."""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blast_dask.analysis.factors import study_node
from blast_dask.analysis.networks import as_graph
from blast_dask.errors import BlastError, import_extra, some_of, warn
from blast_dask.store.fits import as_fit
from blast_dask.store.location import StoreLike, redact, write_file


def free_path(path: "str | os.PathLike[str]", overwrite: bool, *suffixes: str) -> Path:
    """A local path that may be written."""
    if "://" in str(path):
        raise BlastError(f"{redact(str(path))} is a URL. Give a local path, and copy the result.")
    target = Path(path).expanduser()
    if suffixes and target.suffix.lower() not in suffixes:
        raise BlastError(f"Cannot tell the format of {path}. End it in {' or '.join(suffixes)}.")
    if target.exists() and not overwrite:
        raise BlastError(f"{path} exists. Give another path, or overwrite=True (--overwrite).")
    return target


def export(
    fit: "xr.DataTree | StoreLike", folder: "str | os.PathLike[str]", *, overwrite: bool = False
) -> list[Path]:
    """Write loadings and scores as CSV tables, and return their paths.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Parameters
    ----------
    fit : fit, or its store
    folder : path
        Gets ``shared_loadings.csv``, and ``<study>.loadings.csv`` and ``<study>.scores.csv``.
    overwrite : bool
        Replace those files.
    """
    tree = as_fit(fit)
    stems = [re.sub(r"[^\w-]", "_", name)[:60] for name in tree.attrs["studies"]]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{number}_{stem}" for number, stem in enumerate(stems, 1)]
    names = ["shared_loadings", *(f"{s}.{kind}" for s in stems for kind in ("loadings", "scores"))]
    paths = [free_path(os.path.join(folder, f"{name}.csv"), overwrite) for name in names]
    for path, table in zip(paths, _tables(tree), strict=True):
        table = table.reset_index(allow_duplicates=True).rename(columns=_as_text)
        table = table.apply(lambda c: c if c.dtype.kind in "biufM" else c.map(_as_text))
        write_file(path, table.to_csv(index=False).encode())
    return paths


def _tables(tree: xr.DataTree) -> Iterator[pd.DataFrame]:
    def loadings(node: Any, part: str) -> pd.DataFrame:
        noise = node["noise_variance"].to_numpy()
        return _frame(node[f"{part}_loadings"], part).assign(noise_variance=noise)

    yield loadings(tree["estimates"], "shared")
    for name in tree.attrs["studies"]:
        node = study_node(tree, name)
        yield loadings(node, "specific")
        metadata = {k: v.to_numpy() for k, v in node["obs"].coords.items() if k != "obs"}
        scores = [_frame(node[f"{part}_scores"], part) for part in ("shared", "specific")]
        yield pd.concat([*scores, pd.DataFrame(metadata, scores[0].index)], axis=1)


def _frame(array: Any, part: str) -> pd.DataFrame:
    columns = [f"{part}_{number}" for number in range(array.shape[1])]
    return pd.DataFrame(array.to_numpy(), array.get_index(array.dims[0]), columns)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell


def write_network(
    network: xr.Dataset, path: "str | os.PathLike[str]", *, overwrite: bool = False
) -> Path:
    """Write what `network` returned, for Gephi or Cytoscape.

    Parameters
    ----------
    network : xarray.Dataset
    path : path
        Ending in ``.gexf`` or ``.graphml``.
    overwrite : bool
        Replace the file.
    """
    target, content = free_path(path, overwrite, ".gexf", ".graphml"), io.BytesIO()
    nx = import_extra("networkx", "network", "A graph file")
    write = nx.write_gexf if target.suffix.lower() == ".gexf" else nx.write_graphml
    write(as_graph(network), content)
    write_file(target, content.getvalue())
    return target


def annotate(
    adata: Any,
    fit: "xr.DataTree | StoreLike",
    *,
    study: str | None = None,
    study_key: str | None = None,
    key: str = "blast",
) -> None:
    """Put shared scores in ``obsm["X_blast"]`` and loadings in ``varm["blast_loadings"]``.

    Samples and genes are matched by label. Those that the fit lacks get NaN.

    Parameters
    ----------
    adata : AnnData
        Changed in place.
    fit : fit, or its store
    study : str, optional
        The one study that `adata` holds. Its specific factors are added too, as
        ``X_blast_specific`` and ``blast_specific_loadings``.
    study_key : str, optional
        The column of ``obs`` that names each sample's study, for when studies share labels.
    key : str
        Stands for ``blast`` in those names.
    """
    tree = as_fit(fit)
    nodes = {s: study_node(tree, s) for s in ([study] if study else tree.attrs["studies"])}
    scores = pd.concat({s: _frame(node["shared_scores"], "shared") for s, node in nodes.items()})
    samples, origins = adata.obs_names, scores.index.get_level_values(0)
    if study_key is None:
        scores = scores.droplevel(0)
    elif study_key in adata.obs:
        samples = pd.MultiIndex.from_arrays([adata.obs[study_key].astype(str), samples])
    else:
        raise BlastError(f"obs has no column {study_key!r}. Use one of {some_of(adata.obs, 6)}.")
    loadings = _frame(tree["estimates/shared_loadings"], "shared")
    obsm = {f"X_{key}": _matched(scores, samples, "sample")}
    varm = {f"{key}_loadings": _matched(loadings, adata.var_names, "gene")}
    if study:
        own = _frame(nodes[study]["specific_scores"], "specific")
        obsm[f"X_{key}_specific"] = _matched(own, adata.obs_names, "sample")
        own = _frame(nodes[study]["specific_loadings"], "specific")
        varm[f"{key}_specific_loadings"] = _matched(own, adata.var_names, "gene")
    if lacking := np.count_nonzero(~samples.isin(scores.index)):
        matched = some_of(origins[scores.index.isin(samples)].unique(), 6)
        warn(
            f"{lacking:,} samples are not in the fit, and get NaN. The rest get the scores of "
            f"those with their labels in study {matched}, which is wrong if they only share well "
            "ids or barcodes. Score new samples with project."
        )
    adata.obsm.update(obsm)
    adata.varm.update(varm)


def _matched(table: pd.DataFrame, labels: pd.Index, kind: str) -> Any:
    found = table[table.index.isin(labels)]
    if not len(found):
        raise BlastError(
            f"No {kind} of the AnnData ({some_of(labels)}) is in the fit "
            f"({some_of(table.index)}). Give both the same labels."
        )
    if not found.index.is_unique:
        raise BlastError(
            f"The fit has more than one {kind} {some_of(found.index[found.index.duplicated()])}. "
            "Say which study is meant, with study= or study_key=."
        )
    return found.reindex(labels).to_numpy()
