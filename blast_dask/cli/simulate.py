"""Write simulated studies, whose true factors are known, to a studies store."""

import argparse

from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import (
    add_output_options,
    add_rank_options,
    add_storage_option,
    given,
    whole_numbers,
)

HELP = "simulate studies with known parameters"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_output_options(parser, "the studies store to write")
    add = parser.add_argument_group(
        "the design (sizes and ranks default to the design's)"
    ).add_argument
    add(
        "--design",
        choices=(
            "independent",
            "collinear",
            "heteroscedastic",
            "small",
            "strong",
            "subsets",
            "dense-subsets",
        ),
        default="independent",
        help="default: independent",
    )
    add("--studies", type=int, metavar="N", help="the number of studies")
    add("--samples", type=whole_numbers, metavar="N[,N...]", help="in all studies, or in each")
    add("--genes", type=int, metavar="N", help="the number of genes")
    add_rank_options(add)
    add("--seed", type=int, help="default: 0")
    add_storage_option(parser)
    add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    from blast_dask.cli.summary import describe
    from blast_dask.simulation.simulate import simulate
    from blast_dask.store.location import redact

    sizes = given(args, "studies", "samples", "genes", "shared_rank", "specific_ranks")
    with cluster(args):
        simulation = simulate(
            args.design, args.output, **sizes, **given(args, "seed", "overwrite", "storage_options")
        )
    print(describe(simulation.studies))
    print(f"Wrote {redact(args.output)}")
