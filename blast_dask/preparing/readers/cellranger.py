"""Cell Ranger's feature-barcode matrices in HDF5."""

from collections.abc import Sequence
from typing import Any

from blast_dask.errors import BlastError, some_of
from blast_dask.preparing.matrices.bands import Matrix
from blast_dask.preparing.matrices.stored import Container, SparseInContainer
from blast_dask.preparing.source import Axis, Source
from blast_dask.preparing.vocabulary import FEATURE_TYPE
from blast_dask.studies.labels import Labels, text_labels


def matrix_groups(root: Any) -> list[str]:
    """The groups that hold a matrix: ``matrix``, or before version 3, one for each genome."""
    # An error while h5py's own iterator is open would keep its lock, and hang every other thread.
    return [
        name for name in list(root) if hasattr(root.get(name), "keys") and "barcodes" in root[name]
    ]


def read_cellranger_hdf5(container: Container, root: Any) -> Source:
    place = container.file.label
    key, *others = matrix_groups(root)
    if others:
        raise BlastError(
            f"{place} holds several genomes ({some_of([key, *others])}). "
            "Give the Matrix Market folder of one."
        )
    group = root[key]
    genes, cells = map(int, group["shape"][:])
    matrix = SparseInContainer(container, key, group, (cells, genes))
    keys = ["features/id", "features/name", "features/feature_type"]
    features = [
        text_labels(group[k][:]) for k in (keys if "features" in group else ["genes", "gene_names"])
    ]
    return _source(place, matrix, text_labels(group["barcodes"][:]), features)


def _source(place: str, matrix: Matrix, barcodes: Labels, features: Sequence[Labels]) -> Source:
    """`features` is the ids, then the symbols and the feature types if there are any."""
    if matrix.shape != (len(barcodes), len(features[0])):
        raise BlastError(
            f"{place} has {len(features[0]):,} features and {len(barcodes):,} barcodes, but a "
            f"matrix of {matrix.shape[1]:,} by {matrix.shape[0]:,}. Get all its parts again, "
            "from one run."
        )
    genes = Axis(features[min(1, len(features) - 1)], other_labels={"id": features[0]})
    source = Source(place, "Cell Ranger matrix", matrix, genes, Axis(barcodes), True, "rows")
    if len(features) > 2:
        genes.metadata[FEATURE_TYPE] = features[2]
    return source
