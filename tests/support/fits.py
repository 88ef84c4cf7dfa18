"""Small studies, and ways to compare fits."""

import numpy as np
from zarr.storage import WrapperStore

import blast_dask as bd

WIDE = {"samples": [50, 70, 60], "genes": 700}
TALL = {"samples": [400, 300, 350], "genes": 90}
# What the dense version assumes, where a fit would choose from the data.
FIXED = {"tau": 0.2, "scale": False, "noise": "pooled", "prior_variance": 1.0}


def small_studies(samples, genes, shared_rank=3, specific_ranks=(2, 1, 2), seed=1):
    """Float32 arrays whose factors stand well clear of the noise."""
    random = np.random.default_rng(seed)
    shared = random.normal(size=(genes, shared_rank))
    deviation = np.sqrt(random.uniform(0.5, 2, genes))
    studies = []
    for size, rank in zip(samples, specific_ranks, strict=True):
        loadings = np.hstack([shared, random.normal(size=(genes, rank))])
        signal = random.normal(size=(size, shared_rank + rank)) @ loadings.T
        studies.append((signal + deviation * random.normal(size=(size, genes))).astype("f4"))
    return studies


def gram_error(found, expected):
    """The relative error of AA', which is blind to the signs and order of columns."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    if expected.size == 0:
        return 0.0
    return np.linalg.norm(found @ found.T - expected @ expected.T) / np.linalg.norm(
        expected @ expected.T
    )


def by_study(fit, name, group="estimates"):
    return [fit[group][study][name].to_numpy() for study in fit.attrs["studies"]]


def loadings_of(fit):
    return [fit["estimates/shared_loadings"].to_numpy(), *by_study(fit, "specific_loadings")]


def worst_error(fit, expected_loadings):
    pairs = zip(loadings_of(fit), expected_loadings, strict=True)
    return max(gram_error(*pair) for pair in pairs)


def ranks_of(fit):
    settings = fit.attrs["settings"]
    return settings["shared_rank"], list(settings["specific_ranks"].values())


def variables_of(fit):
    return {
        f"{node.path}/{name}": v.to_numpy()
        for node in fit.compute(scheduler="synchronous").subtree
        for name, v in node.data_vars.items()
    }


def assert_identical(fit, expected):
    found, wanted = variables_of(fit), variables_of(expected)
    assert found.keys() == wanted.keys()
    for path, values in wanted.items():
        np.testing.assert_array_equal(found[path], values, err_msg=path)


def stored_simulation(path, **keywords):
    bd.simulate(
        "independent", path, **{"shared_rank": 3, "specific_ranks": 2, "studies": 3} | keywords
    )
    return path


class CountingStore(WrapperStore):
    """Counts the bytes of data that are read from a store, on the threaded scheduler."""

    def __init__(self, store, sizes=None):
        super().__init__(store)
        self.sizes = [] if sizes is None else sizes

    def _with_store(self, store):
        return type(self)(store, self.sizes)

    async def get(self, key, prototype, byte_range=None):
        value = await self._store.get(key, prototype, byte_range)
        if value is not None and ("expression/c/" in key or key.startswith("c/")):
            self.sizes.append(len(value))
        return value
