"""The rotation ends at a minimum, or says that it has not."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support.faults import interrupted
from support.sizes import set_sizes

import blast_dask as bd
from benchmarks import real_data
from blast_dask.gene_programs.pooled_factors.mathematics import rotation


def test_a_search_that_is_cut_short_warns_even_after_an_interruption(
    subsets, found, monkeypatch, tmp_path
):
    assert found.attrs["warnings"] == []
    set_sizes(monkeypatch, most_rotation_rounds=1)
    with pytest.warns(bd.BlastWarning, match="mixtures"):
        interrupted("Genes", lambda: bd.programs(subsets[0], tmp_path))
    # Only the checkpoint can now know of it.
    monkeypatch.undo()
    with pytest.warns(bd.BlastWarning, match="mixtures of others. Ask for fewer") as caught:
        bd.programs(subsets[0], tmp_path)
    assert bd.open_programs(tmp_path).attrs["warnings"] == [str(caught[0].message)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*on very few samples")
def test_scipy_cannot_improve_on_a_hundred_ovarian_programs(shared, monkeypatch):
    searches = []

    def recorded(criterion, rough):
        searches.append((criterion, rotation.find_rotation(criterion, rough)))
        return searches[0][1]

    monkeypatch.setattr("blast_dask.gene_programs.pooled_factors.rotating.find_rotation", recorded)
    bd.programs(real_data.ovarian(), count=100, recurrence=False)
    ((criterion, (found, settled)),) = searches

    def objective(flat):
        value, gradient = criterion.value_and_gradient(flat.reshape(found.shape))
        return value, np.ravel(gradient)

    options = {"maxiter": 300, "ftol": 0, "gtol": 0}
    further = minimize(objective, found.ravel(), jac=True, method="L-BFGS-B", options=options)
    assert criterion.value_and_gradient(found)[0] - further.fun < 1e-6
    assert settled
