"""Sum each donor's cells of each type, so that the types become studies of the donors.

The input is a store that 'blast-dask prepare --cells' wrote, with a study for each donor. The
result is a studies store, for 'blast-dask programs' or 'blast-dask fit'.
"""

import argparse

from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import add_output_options, add_storage_option, given
from blast_dask.cli.summary import describe

HELP = "sum each donor's cells of each type"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cells", metavar="STORE", help="a studies store of cells")
    add_output_options(parser, "the studies store to write")
    add = parser.add_argument_group("grouping").add_argument
    add("--by", metavar="NAME", help="metadata whose levels become studies, such as cell_type")
    add("--min-cells", type=int, metavar="N", help="leave out a sum of fewer cells (default: 10)")
    add_storage_option(parser)
    add_cluster_options(parser)
    parser.set_defaults(dry_run=False)


def run(args: argparse.Namespace) -> None:
    from blast_dask.aggregation.pseudobulk import pseudobulk
    from blast_dask.store.location import redact

    keywords = given(args, "by", "min_cells", "overwrite", "storage_options")
    with cluster(args):
        studies = pseudobulk(args.cells, args.output, **keywords)
    print(describe(studies))
    print(f"Wrote {redact(args.output)}")
