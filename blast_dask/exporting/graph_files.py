"""`write_network`: a gene network as a file for other programs."""

import io
import os
from pathlib import Path

import networkx as nx
import xarray as xr

from blast_dask.blast.questions.networks import as_graph
from blast_dask.exporting.tables import free_path
from blast_dask.store.location import write_file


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
    write = nx.write_gexf if target.suffix.lower() == ".gexf" else nx.write_graphml
    write(as_graph(network), content)
    write_file(target, content.getvalue())
    return target
