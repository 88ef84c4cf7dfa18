"""Accuracy and coverage with gaps and covariates, on simulated and on real data."""

import numpy as np
import pytest

import blast_dask as bd
from examples import gap_simulations

pytestmark = pytest.mark.slow


def test_errors_and_coverage():
    found = gap_simulations.summary(3)
    errors = found["error"]
    assert errors["10% missing"] < 1.1 * 0.26
    for row in ("30% missing", "23% absent", "30% absent, evenly"):
        assert errors[row] < 1.1 * 0.30
    assert errors["30% absent"] < 1.35 * errors["complete"]
    assert errors["age adjusted"] < 1.05 * errors["complete"] < errors["age ignored"] / 10
    assert found["age in scores"]["age adjusted, 30% missing"] < 1e-12
    # Three replicates leave about a point of chance in these.
    coverage = found.drop(columns=["error", "age in scores"]).stack().dropna()
    assert len(coverage) == 38
    assert coverage.between(92, 98).all(), coverage


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_hidden_values_of_the_ovarian_studies(shared):
    files = sorted((shared / "data/ovarian").iterdir())
    studies, random = (
        bd.prepare(files, None, min_studies=2, missing="keep"),
        np.random.default_rng(0),
    )
    values = {name: node["expression"] for name, node in studies.children.items()}
    values = {name: (y - y.mean("obs")) / y.std("obs", ddof=1) for name, y in values.items()}
    shown = {name: y.where(random.random(y.shape) >= 0.1) for name, y in values.items()}
    fit = bd.fit(shown, missing="keep", draws=0, **bd.select_ranks(shown, missing="keep"))
    assert fit.sizes["gene"] == 5674
    errors, inside = [], []
    for name, y in values.items():
        found, hidden = (
            bd.reconstruct(fit, name).compute(),
            (shown[name].isnull() & y.notnull()).values,
        )
        errors.append(((found["estimate"] - y) ** 2).values[hidden])
        inside.append(((found["lower"] < y) & (y < found["upper"])).values[hidden])
    assert np.concatenate(errors).mean() < 0.62
    assert 0.93 < np.concatenate(inside).mean() < 0.97
