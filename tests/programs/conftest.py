import numpy as np
import pytest

import blast_dask as bd


@pytest.fixture(scope="session")
def subsets():
    """The default design in memory, with sample metadata, and its truth."""
    studies, truth = bd.simulate("subsets", genes=1000)
    studies, random = studies.compute(), np.random.default_rng(0)
    for name, node in studies.children.items():
        first = truth[name]["shared_scores"].to_numpy()[:, 0]
        node.coords["age"] = "obs", 50 + 5 * first + random.normal(0, 5, len(first))
        node.coords["status"] = "obs", random.choice(np.array(["ill", "well", "=odd"], object), 100)
    return studies, truth.compute()


@pytest.fixture(scope="session")
def found(subsets, tmp_path_factory):
    return bd.programs(subsets[0], tmp_path_factory.mktemp("programs"))
