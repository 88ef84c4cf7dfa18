"""Comparing tables, whose labels pandas 2 holds as objects and pandas 3 as strings."""

import numpy as np


def assert_same_table(found, expected):
    assert list(found.index) == list(expected.index)
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found.to_numpy(float), expected.to_numpy(float), rtol=1e-5)
