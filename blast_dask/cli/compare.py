"""Find the genes and gene sets whose correlations differ between studies, and write tables.

Raw files are first prepared into a store beside the output: differences.studies.zarr.
"""

import argparse
import os

from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import (
    add_covariates_option,
    add_output_options,
    add_storage_option,
    given,
)
from blast_dask.cli.prepare import add_cells_option, add_preparation_options
from blast_dask.cli.sources import add_sources, studies_of

HELP = "find the genes and gene sets whose correlations differ between studies"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_sources(parser)
    add_output_options(parser, "the folder for the tables")
    add = parser.add_argument_group("comparison").add_argument
    add(
        "--gene-sets",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="files of gene sets or modules, or a programs store",
    )
    add("--unit", metavar="COLUMN", help="the metadata whose samples go together, such as donor")
    add_covariates_option(add)
    add("--seed", type=int, help="default: 0")
    add_preparation_options(parser)
    add_cells_option(parser)
    add_storage_option(parser)
    add_cluster_options(parser)
    parser.set_defaults(dry_run=False)


def run(args: argparse.Namespace) -> None:
    from blast_dask.comparison.compare import compare
    from blast_dask.comparison.tables import STEMS, comparison_lines, comparison_tables
    from blast_dask.exporting.tables import free_path, write_table

    paths = {s: free_path(os.path.join(args.output, f"{s}.csv"), args.overwrite) for s in STEMS}
    keywords = given(args, "gene_sets", "unit", "covariates", "seed", "storage_options")
    with cluster(args), studies_of(args, None) as studies:
        found = compare(studies, **keywords)
    print(*comparison_lines(found), sep="\n")
    for stem, table in comparison_tables(found).items():
        write_table(table, paths[stem])
        print(f"Wrote {paths[stem]}")
