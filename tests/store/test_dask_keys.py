"""Equal reads have equal keys, so that Dask does their work once."""

import pytest
from dask.utils import key_split
from support.mixtures import mixed_cells

import blast_dask as bd


def names(tree):
    found = {(n.path, k): v.data for n in tree.subtree for k, v in n.data_vars.items()}
    return {key: data.name for key, data in found.items() if hasattr(data, "dask")}


@pytest.mark.parametrize("kind", ["dense", "cells"])
def test_a_store_has_the_same_keys_until_it_is_written_again(kind, tmp_path):
    def write():
        if kind == "dense":
            return bd.simulate("small", tmp_path, samples=20, genes=30, overwrite=True)
        cells = mixed_cells(sizes=[30, 30])
        return bd.prepare(cells, tmp_path, cells=True, group_by="donor", overwrite=True)

    write()
    first = names(bd.open_studies(tmp_path))
    assert first == names(bd.open_studies(tmp_path))
    assert len(set(first.values())) == len(first) > 1
    assert {key_split(name) for name in first.values()} <= {"read-expression", "read-counts"}
    write()
    assert set(first.values()).isdisjoint(names(bd.open_studies(tmp_path)).values())
