"""Simulated single-cell counts of many donors: sparse, with shared factors and one for each donor.

Counts are Poisson. In `ACTIVE` genes, which are the most variable, the log of the rate follows the
factors, up to a ceiling. All further genes are background. A cell has about 7% of 20,000 genes.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from blast_dask.store.formats import STUDIES
from blast_dask.store.layout import study_chunks
from blast_dask.store.location import Location
from blast_dask.store.studies import StudiesWriter
from blast_dask.store.transactions.transaction import Transaction
from blast_dask.studies.labels import numbered

ACTIVE, SHARED = 2000, 15
_BACKGROUND_DENSITY, _HIGHEST_RATE = 0.03, 8
_BAND_CELLS, _THREADS = 2000, 2
_LIBRARY_SIZE = 10_000


def write_h5ad(path: Path, donors: int, cells: int, genes: int = 20_000) -> Path:
    """Raw counts of `cells` from each donor, in CSR, with the column ``donor``."""
    import anndata
    import pandas as pd

    labels = pd.Categorical(np.repeat(_names(donors), cells))
    obs = pd.DataFrame({"donor": labels}, [f"cell_{i}" for i in range(donors * cells)])
    var = pd.DataFrame(index=[f"gene_{i}" for i in range(genes)])
    anndata.AnnData(obs=obs, var=var).write_h5ad(path)
    add_counts(path, (len(obs), genes), _bands(donors, cells, genes))
    return path


def add_counts(path: Path, shape: tuple[int, int], bands: Iterable[sparse.csr_array]) -> None:
    """Give an h5ad file its X in CSR, one band of cells at a time."""
    import h5py

    with h5py.File(path, "a") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0"})
        group.attrs["shape"] = shape
        lengths = [np.zeros(1, np.int64)]
        for name, dtype in (("data", "f4"), ("indices", "i4")):
            group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**18,))
        for band in bands:
            lengths.append(np.diff(band.indptr))
            for name in ("data", "indices"):
                group[name].resize((len(group[name]) + band.nnz,))
                group[name][-band.nnz :] = getattr(band, name)
        group["indptr"] = np.cumsum(np.concatenate(lengths))


def write_studies(path: Path, donors: int, cells: int) -> Path:
    """A studies store of the active genes, with `cells` from each donor, normalised and logged."""
    with Transaction(Location.of(path), STUDIES, overwrite=False) as transaction:
        writer = StudiesWriter(transaction, numbered(ACTIVE))
        arrays = [
            writer.add_study(name, numbered(cells), {}, dtype="f4", chunks=chunks)
            for name, chunks in zip(
                _names(donors), study_chunks([cells] * donors, ACTIVE, 4), strict=True
            )
        ]

        def write(donor: int) -> None:
            counts = np.vstack([_active(donor, *band) for band in _spans(cells)])
            counts *= _LIBRARY_SIZE / counts.sum(axis=1, keepdims=True)
            arrays[donor].write((), np.log1p(counts, out=counts))

        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(write, range(donors)))
        writer.publish({})
    return path


def _names(donors: int) -> list[str]:
    return [f"donor_{donor + 1:04}" for donor in range(donors)]


def _spans(cells: int) -> list[tuple[int, int]]:
    return [(start, min(_BAND_CELLS, cells - start)) for start in range(0, cells, _BAND_CELLS)]


def _loadings(part: int, factors: int) -> NDArray[np.float32]:
    return np.random.default_rng([0, part]).normal(0, 0.4, (factors, ACTIVE)).astype("f4")


def _active(donor: int, start: int, cells: int) -> NDArray[np.float32]:
    loadings = np.vstack([_loadings(0, SHARED), _loadings(1 + donor, 1)])
    levels = np.random.default_rng(1).normal(-0.7, 0.3, ACTIVE).astype("f4")
    random = np.random.default_rng([2, donor, start])
    logs = random.standard_normal((cells, len(loadings)), np.float32) @ loadings + levels
    return random.poisson(1 / (1 / _HIGHEST_RATE + np.exp(-logs))).astype("f4")


def _bands(donors: int, cells: int, genes: int) -> Iterator[sparse.csr_array]:
    order = np.random.default_rng(3).permutation(genes).astype(np.int32)
    active, background = np.sort(order[:ACTIVE]), np.sort(order[ACTIVE:])

    def band(donor: int, start: int, count: int) -> sparse.csr_array:
        signal = sparse.csr_array(_active(donor, start, count))
        signal = sparse.csr_array(
            (signal.data, active[signal.indices], signal.indptr), (count, genes)
        )
        # Drawing the gaps between single counts takes a time in proportion to their number.
        places, random = count * len(background), np.random.default_rng([4, donor, start])
        gaps = random.standard_exponential(int(1.1 * _BACKGROUND_DENSITY * places), np.float32)
        at = np.cumsum((gaps / -np.log1p(-_BACKGROUND_DENSITY)).astype(np.int64) + 1) - 1
        at = at[at < places]
        starts = np.searchsorted(at, len(background) * np.arange(count + 1))
        ones = np.ones(len(at), "f4"), background[at % max(1, len(background))], starts
        return signal + sparse.csr_array(ones, (count, genes))

    jobs = [(donor, *span) for donor in range(donors) for span in _spans(cells)]
    with ThreadPoolExecutor(_THREADS) as pool:
        for first in range(0, len(jobs), 4 * _THREADS):
            yield from pool.map(lambda job: band(*job), jobs[first : first + 4 * _THREADS])
