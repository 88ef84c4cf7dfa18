"""Comparing tables, whose labels pandas 2 holds as objects and pandas 3 as strings."""

import numpy as np


def assert_same_table(found, expected):
    assert list(found.index) == list(expected.index)
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found.to_numpy(float), expected.to_numpy(float), rtol=1e-5)


def per_million(counts):
    """log2(1 + CPM) of samples by genes, with DESeq2's sizes on the scale of the totals."""
    totals = counts.sum(axis=1)
    complete = counts.loc[:, (counts > 0).all()]
    profile = np.exp(np.log(complete.div(totals, axis=0)).mean())
    sizes = (complete / profile).median(axis=1) if len(profile) >= 20 else totals
    return np.log2(1 + 1e6 * counts.div(sizes, axis=0))
