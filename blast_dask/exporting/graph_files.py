"""`write_network`: a gene network as a file for other programs."""

import io
import os
import re
from pathlib import Path

import networkx as nx
import xarray as xr

from blast_dask.blast.questions.networks import as_graph
from blast_dask.exporting.tables import free_path
from blast_dask.store.location import write_file

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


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
    write(nx.relabel_nodes(as_graph(network), _for_xml), content)
    write_file(target, content.getvalue())
    return target


def _for_xml(label: object) -> str:
    """XML cannot hold a control character in any form, so its code stands for it."""
    return _NOT_XML.sub(lambda found: ascii(found[0])[1:-1], str(label))
