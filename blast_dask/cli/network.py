"""Write the gene pairs with a strong and sure correlation, for Gephi or Cytoscape."""

import argparse

from blast_dask.cli.options import given
from blast_dask.cli.results import add_fit_options, opened

HELP = "write the gene network of a fit"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_fit_options(parser, "the graph, ending in .gexf or .graphml", rotates=False)
    add = parser.add_argument
    add("--threshold", type=float, help="absolute correlation to exceed (default: 0.5)")
    add("--part", choices=("shared", "specific", "total"), help="(default: shared)")
    add("--study", help="the study, for the specific or total part")
    add("--level", type=float, help="probability of the intervals (default: 0.95)")
    add("--interval", choices=("auto", "draws", "analytic"), help="(default: auto)")
    add("--no-misfit", dest="misfit", action="store_false", help="take the model as exact")
    add("--hub-degree", type=int, help="edges that make a hub (default: 20)")
    add("--max-edges", type=int, help="refuse a larger network (default: 1000000)")


def run(args: argparse.Namespace) -> None:
    from blast_dask import network, write_network
    from blast_dask.exporting.tables import free_path

    path = free_path(args.output, args.overwrite, ".gexf", ".graphml")
    names = ("threshold", "part", "study", "level", "interval", "hub_degree", "max_edges")
    found = network(opened(args), misfit=args.misfit, **given(args, *names))
    write_network(found, path, overwrite=args.overwrite)
    genes, edges, hubs = found.sizes["gene"], found.sizes["edge"], int(found["hub"].sum())
    print(f"{genes:,} genes, {edges:,} edges and {hubs:,} hubs are in {path}.")
    if not edges:
        print("No pair passed. Lower --threshold, or try --part total with a --study.")
