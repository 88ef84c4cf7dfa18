"""Score new samples or cells on known programs, and write the table scores.csv.

Raw files are prepared as the training data were. Over 100,000 rows go to scores.parquet instead.
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import add_output_options, add_storage_option, given
from blast_dask.cli.prepare import add_preparation_options, parse_sources, preparation_keywords

HELP = "score new samples or cells on known programs"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_new_data_options(parser)
    parser.add_argument(
        "--reference",
        metavar="STUDY",
        help="the training study whose centre and scale to use, or 'own' (default: what fits)",
    )
    parser.add_argument("--batch", metavar="COLUMN", help="the metadata with new cells' batches")
    parser.add_argument("--store", metavar="STORE", help="also keep the usages of cells here")


def add_new_data_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "programs", metavar="PROGRAMS", help="a programs store; for score, also profiles from cNMF"
    )
    parser.add_argument(
        "sources", nargs="+", metavar="[NAME=]PATH", help="files, or a studies store"
    )
    add_output_options(parser, "the folder for the tables")
    add_preparation_options(parser)
    add_storage_option(parser)
    add_cluster_options(parser)


@contextmanager
def programs_and_data(args: argparse.Namespace) -> Iterator[tuple[Any, Any]]:
    from blast_dask.gene_programs.scoring import known_programs, prepared_like

    options, sources = args.storage_options, parse_sources(args.sources)
    programs = known_programs(args.programs, options)
    with (
        cluster(args),
        prepared_like(programs, sources, options, None, preparation_keywords(args)) as data,
    ):
        yield programs, data


def run(args: argparse.Namespace) -> None:
    from blast_dask import export, score
    from blast_dask.engine.sweeps.rechunking import scratch_folder
    from blast_dask.gene_programs.scoring import are_of_cells

    keywords = given(args, "reference", "batch", "overwrite", "storage_options")
    with scratch_folder() as scratch:
        with programs_and_data(args) as (programs, data):
            # The workers of another's cluster may not see this machine's folders.
            spills = are_of_cells(programs) and args.scheduler is None
            scored = score(programs, data, args.store or (scratch if spills else None), **keywords)
        print(*export(scored, args.output, overwrite=args.overwrite), sep="\n")
