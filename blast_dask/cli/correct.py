"""Remove the differences between studies from their values, and keep the traits you name.

The result is a studies store, which 'blast-dask export' writes as tables. Raw files are first
prepared into a store beside it: corrected.studies.zarr for corrected.zarr.
"""

import argparse

from blast_dask.cli.clusters import add_cluster_options, cluster
from blast_dask.cli.options import add_names_option, add_output_options, add_storage_option, given
from blast_dask.cli.prepare import add_preparation_options
from blast_dask.cli.sources import add_sources, studies_of
from blast_dask.cli.summary import describe

HELP = "write the studies with their batch effects removed"


def add_options(parser: argparse.ArgumentParser) -> None:
    add_sources(parser)
    add_output_options(parser, "the studies store to write")
    add = parser.add_argument_group("correction").add_argument
    add_names_option(add, "--keep", "sample metadata whose effects must stay, such as disease")
    add("--fit", metavar="STORE", help="also remove the specific factors of this fit")
    add_preparation_options(parser)
    add_storage_option(parser)
    add_cluster_options(parser)
    parser.set_defaults(dry_run=False)


def run(args: argparse.Namespace) -> None:
    from blast_dask.blast.correction.correct import correct
    from blast_dask.store.formats import STUDIES
    from blast_dask.store.location import redact

    keywords = given(args, "fit", "keep", "overwrite", "storage_options")
    with cluster(args), studies_of(args, STUDIES) as studies:
        corrected = correct(studies, args.output, **keywords)
    print(describe(corrected))
    print(f"Wrote {redact(args.output)}")
