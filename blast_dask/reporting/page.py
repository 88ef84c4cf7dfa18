"""`report`: one HTML page that needs no other file and runs no script."""

import base64
import os
from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import xarray as xr

from blast_dask import plot
from blast_dask.analysis.networks import network
from blast_dask.analysis.tables import free_path
from blast_dask.analysis.variance import best_explained
from blast_dask.errors import import_extra
from blast_dask.plot.canvas import png
from blast_dask.store.fits import as_fit
from blast_dask.store.location import StoreLike, redact, write_file

_NETWORK_GENES = 600
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><title>BLAST report</title>
<meta name="viewport" content="width=device-width, initial-scale=1"><style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 58em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h2 { margin: 1.8em 0 0; border-bottom: 1px solid #ddd } img { max-width: 100% }
table { border-collapse: collapse; font-size: 14px; margin-top: 1em }
th, td { text-align: left; padding: .15em 2em .15em 0; border-bottom: 1px solid #eee }
.warning { background: #fff4dc; border-left: 4px solid #e69f00; padding: .5em 1em }
</style><h1>Multi-study factor analysis</h1>"""


def report(
    fit: "xr.DataTree | StoreLike",
    path: "str | os.PathLike[str]",
    *,
    color_by: str = "study",
    overwrite: bool = False,
) -> Path:
    """Write a fit's pictures, settings and warnings as one self-contained HTML page.

    Parameters
    ----------
    fit : fit, or its store
    path : path
        The page, which is also returned.
    color_by : str
        "study", or the column of sample metadata that colours the scores.
    overwrite : bool
        Replace the page.
    """
    target = free_path(path, overwrite, ".html", ".htm")
    for module in ("matplotlib", "networkx"):
        import_extra(module, "plot", "The report")
    tree = as_fit(fit)
    settings, nodes = dict(tree.attrs["settings"]), tree["estimates"].children
    own = settings.pop("specific_ranks")
    studies = {s: f"{nodes[s].sizes['obs']:,} samples, specific rank {own[s]}" for s in own}
    page = [_HEAD, f"<p>{tree.sizes['gene']:,} genes, shared rank {settings['shared_rank']}.</p>"]
    page += [f'<p class="warning">{_text(warning)}</p>' for warning in tree.attrs["warnings"]]
    page.append(_table(studies))
    for title, caption, figure in _sections(tree, color_by):
        page.append(
            f'<h2>{title}</h2><p>{_text(caption)}</p><img alt="{title}" '
            f'width="{figure.get_figwidth() * 96:.0f}" '
            f'src="data:image/png;base64,{base64.b64encode(png(figure)).decode()}">'
        )
    for title, values in {
        "Settings": settings | {"rotation": tree.attrs.get("rotation")},
        "Preparation": tree.attrs.get("studies_settings"),
        "Versions": tree.attrs.get("versions"),
    }.items():
        page += [f"<h2>{title}</h2>", _table(values)] if values else []
    write_file(target, "\n".join([*page, "</html>"]).encode())
    return target


def _sections(tree: xr.DataTree, color_by: str) -> Iterator[tuple[str, str, Any]]:
    yield "Ranks", "A direction that all studies span has eigenvalue near 1.", plot.ranks(tree)
    yield "Variance", "Shares of each study's observed variance.", plot.variance_explained(tree)
    study, note = None, ""
    if not tree["estimates"].sizes["shared_factor"]:
        own = tree.attrs["settings"]["specific_ranks"]
        study = max(own, key=own.get)
        note = f" No factor is shared, so this shows the specific factors of {study}."
    yield "Scores", f"Each point is a sample.{note}", plot.scores(tree, color_by, study=study)
    caption = f"The largest loadings of up to six factors, with 95% intervals.{note}"
    yield "Top genes", caption, plot.loadings(tree, study=study)
    caption = (
        "Up to 150 genes that the factors explain best, in up to eight studies, in one order. "
        "An entry whose 95% interval holds 0 is white."
    )
    yield "Correlations", caption, plot.correlation(tree)
    genes = best_explained(tree, _NETWORK_GENES)
    found = network(tree, genes, part="specific" if study else "shared", study=study)
    caption = (
        f"Among the {len(genes):,} of {tree.sizes['gene']:,} genes that the factors explain best, "
        f"{found.sizes['edge']:,} pairs have a sure correlation beyond ±0.5, and "
        f"{int(found['hub'].sum()):,} genes are hubs, with 20 or more partners.{note}"
    )
    yield "Network", caption, plot.network(found)


def _text(value: object) -> str:
    return escape(redact(str(value)))


def _table(rows: Mapping[str, Any]) -> str:
    cells = (f"<tr><th>{_text(k)}<td>{_text(v)}" for k, v in rows.items() if v is not None)
    return f"<table>{''.join(cells)}</table>"
