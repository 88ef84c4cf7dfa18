"""Find gene programs, and which studies have each, in a studies store or in raw files.

Raw files are first prepared into a store beside the output: found.studies.zarr for found.zarr.
After an interruption, the same command goes on where it stopped.
"""

import argparse
from collections.abc import Callable

from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import (
    add_covariates_option,
    add_output_options,
    add_storage_option,
    given,
)
from blast_dask.cli.prepare import add_cells_option, add_preparation_options
from blast_dask.cli.sources import add_sources, studies_of
from blast_dask.cli.summary import describe

HELP = "find gene programs, and which studies have each"

KEYWORDS = (
    "count",
    "max_count",
    "scale",
    "covariates",
    "threshold",
    "level",
    "seed",
    "recurrence",
    "batch",
)


def add_options(parser: argparse.ArgumentParser) -> None:
    add_sources(parser)
    add_output_options(parser, "the programs store to write")
    parser.add_argument("--dry-run", action="store_true", help="print the plan, and find nothing")
    add = parser.add_argument_group("programs").add_argument
    add_count_options(add)
    add(
        "--scale",
        action=argparse.BooleanOptionalAction,
        help="divide each gene by its standard deviation in each study (default: yes)",
    )
    add_covariates_option(add)
    add_batch_option(add)
    add(
        "--threshold",
        type=float,
        metavar="SHARE",
        help="a program is absent below this share of its largest variance (default: 0.05)",
    )
    add("--level", type=float, help="probability of the intervals (default: 0.95)")
    add(
        "--recurrence",
        action=argparse.BooleanOptionalAction,
        help="learn which programs come out again in halves of the samples (default: yes)",
    )
    add("--seed", type=int, help="default: 0")
    add_preparation_options(parser)
    add_cells_option(parser)
    add_storage_option(parser)
    add_cluster_options(parser)


def add_count_options(add: Callable[..., object]) -> None:
    add("--count", type=int, metavar="K", help="the number of programs (default: all above noise)")
    add("--max-count", type=int, metavar="K", help="the most programs to look for (default: 50)")


def add_batch_option(add: Callable[..., object]) -> None:
    add("--batch", metavar="COLUMN", help="for single cells: which cells were processed together")


def run(args: argparse.Namespace) -> None:
    from blast_dask.gene_programs.programs import plan_programs, programs
    from blast_dask.store.formats import PROGRAMS
    from blast_dask.store.location import redact

    keywords = given(args, *KEYWORDS, "overwrite", "storage_options")
    with cluster(args), studies_of(args, PROGRAMS) as studies:
        if args.dry_run:
            print(plan_programs(studies, args.output, **keywords))
            return
        found = programs(studies, args.output, **keywords)
    print(describe(found))
    print(f"Wrote {redact(args.output)}")
