"""A category that is absorbed gives what its columns give."""

import numpy as np
import pytest
import xarray as xr
from support.fits import by_study
from support.gaps import RANKS, gappy_studies, use_small_slabs
from support.sizes import set_sizes

import blast_dask as bd

SHAPES = {"wide": ([70, 80, 90], 330), "tall": ([320, 200, 240], 40)}


def with_plates(samples, genes, scattered):
    studies, random = (
        gappy_studies(samples, genes, effect=1, scattered=scattered),
        np.random.default_rng(2),
    )
    for name, study in studies.items():
        plate = random.permutation(len(study)) % 7
        study = study + random.normal(size=(7, genes)).astype("f4")[plate]
        studies[name] = study.assign_coords(plate=("obs", [f"p{each}" for each in plate]))
    return studies


def with_correlations(node):
    """A sketch is a rounded root of the correlations, and only those are determined."""
    values = node.to_dataset()
    if "sketch" not in values:
        return values
    root = values["sketch"].to_numpy() / 2**15
    return values.drop_vars("sketch").assign(correlations=(("one", "other"), root @ root.T))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scattered", [(0, 0, 0), (0.1, 0, 0.2)], ids=["whole", "gaps"])
def test_a_fit_is_the_same(monkeypatch, shape, scattered):
    use_small_slabs(monkeypatch)
    studies, fits = with_plates(*SHAPES[shape], scattered), []
    for most in (7, 6):
        set_sizes(monkeypatch, most_coded_levels=most)
        keywords = {"covariates": ["age", "plate", "site"], "missing": "keep", "solver": "exact"}
        fits.append(bd.fit(studies, draws=0, scale=True, **keywords, **RANKS))
    coded, absorbed = fits
    assert absorbed.attrs["covariates"] == coded.attrs["covariates"]
    for group in ("estimates", "statistics"):
        for node in coded[group].subtree:
            found, expected = map(with_correlations, (absorbed[node.path], node))
            xr.testing.assert_allclose(found, expected, rtol=1e-3, atol=2e-3)


@pytest.mark.slow
def test_programs_and_ranks_are_the_same(monkeypatch):
    studies, found = with_plates(*SHAPES["wide"], (0, 0, 0)), []
    for most in (7, 6):
        set_sizes(monkeypatch, most_coded_levels=most)
        keywords = {"covariates": "plate", "missing": "keep"}
        ranks = dict(bd.select_ranks(studies, max_rank=12, **keywords))
        found.append((bd.programs(studies, count=3, **keywords)["loadings"], ranks))
    np.testing.assert_allclose(found[0][0], found[1][0], atol=1e-3)
    assert found[0][1] == found[1][1]


def test_a_level_without_values_has_no_effect_and_what_it_implies_is_dropped(monkeypatch):
    set_sizes(monkeypatch, most_coded_levels=6)
    studies = with_plates(*SHAPES["wide"], (0, 0, 0))
    for study in studies.values():
        study[:, 0] = np.where(study["plate"] == "p3", np.nan, np.arange(len(study)) % 5)
        study.coords["room"] = "obs", np.where(study["plate"] < "p2", "east", "west")
    with pytest.warns(bd.BlastWarning, match="'room=west' in study 'a'"):
        fit = bd.fit(studies, covariates=["room", "plate"], missing="keep", draws=0, **RANKS)
    for effects in by_study(fit, "covariate_effects"):
        assert np.isnan(effects[0]).tolist() == [False, False, True, False, False, False]
