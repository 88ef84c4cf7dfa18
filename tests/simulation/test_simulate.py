import numpy as np
import pytest
import xarray as xr
from scipy.linalg import orthogonal_procrustes
from support.fits import by_study, gram_error, ranks_of
from support.sizes import set_sizes

import blast_dask as bd


@pytest.mark.parametrize(
    "design", ["independent", "collinear", "heteroscedastic", "small", "strong"]
)
def test_the_data_follow_their_truth(design, monkeypatch):
    set_sizes(monkeypatch, panel_bytes=3_000_000)
    studies, truth = bd.simulate(design, samples=[1100, 400], genes=2500)
    truth = truth.compute()
    for name, node in truth.children.items():
        signal = xr.dot(node["shared_scores"], truth["shared_loadings"])
        signal += xr.dot(node["specific_scores"], node["specific_loadings"])
        noise = ((studies[name]["expression"] - signal) / np.sqrt(node["noise_variance"])).values
        assert studies[name]["expression"].data.npartitions > 1
        assert noise.var() == pytest.approx(1, abs=0.01)
        assert np.abs(np.corrcoef(noise[:, ::25].T) - np.eye(100)).max() < 5.5 / np.sqrt(len(noise))
        assert node["shared_scores"].var() == pytest.approx(1, abs=0.1)
    first, second = (truth[name] for name in truth.children)
    assert first["noise_variance"].equals(second["noise_variance"]) == (design != "heteroscedastic")
    assert 0.5 <= first["noise_variance"].min() < first["noise_variance"].max() <= 5
    plain = first["specific_loadings"].values
    assert (plain == 0).mean() == pytest.approx(0.5, abs=0.02)
    assert plain[1::4].var() == pytest.approx(0.125, rel=0.15)
    assert plain[::4].var() == pytest.approx(2 if design == "strong" else 0.125, rel=0.15)
    overlap = np.mean(
        truth["shared_loadings"].values[1::2, :2] * second["specific_loadings"].values[1::2, :2]
    )
    assert overlap == pytest.approx(0.09 * (design == "collinear"), abs=0.02)


def test_a_store_holds_the_lazy_values_and_its_own_recipe(tmp_path):
    stored = bd.simulate(
        "collinear", tmp_path, samples=[30, 20], genes=50, specific_ranks=[0, 1], seed=4
    )
    again = bd.simulate(**stored.studies.attrs["simulation"])
    xr.testing.assert_equal(bd.open_studies(tmp_path).compute(), again.studies.compute())
    assert not again.studies.equals(
        bd.simulate(**again.studies.attrs["simulation"] | {"seed": 5}).studies
    )


def test_a_terabyte_is_lazy():
    studies, truth = bd.simulate(samples=100_000, genes=500_000, studies=5)
    assert studies["study_5/expression"].nbytes == 2e11
    assert truth["shared_loadings"][-3:].values.shape == (3, 10)


def test_errors_are_those_of_the_paper():
    simulation = bd.simulate("small")
    fit, truth = bd.fit(simulation.studies, draws=0), simulation.truth.compute()
    assert ranks_of(fit) == (5, [4, 4, 4])
    errors = simulation.errors(fit)
    shared = gram_error(fit["estimates/shared_loadings"], truth["shared_loadings"])
    assert errors["shared_covariance"] == pytest.approx(shared)
    true = [node["specific_scores"].values for node in truth.children.values()]
    pairs = zip(by_study(fit, "specific_scores"), true, strict=True)
    expected = [np.sqrt(np.mean((a @ orthogonal_procrustes(a, b)[0] - b) ** 2)) for a, b in pairs]
    assert errors["specific_scores"] == pytest.approx(np.mean(expected))


def test_bad_arguments():
    with pytest.raises(bd.BlastError, match="'independent', 'collinear'"):
        bd.simulate("large")
    with pytest.raises(bd.BlastError, match="samples has 2 entries for 3 studies"):
        bd.simulate(studies=3, samples=[10, 10])
