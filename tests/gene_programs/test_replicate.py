import numpy as np
import pytest
from support.dense_programs import cross_fitted, matched

import blast_dask as bd


def left_out(**sizes):
    studies, truth = bd.simulate("subsets", **sizes, specific_ranks=[1, 1, 1, 1, 0], seed=2)
    studies = studies.compute()
    found = bd.programs(studies.drop_nodes("study_5"))
    true, own, _ = matched(truth["loadings"].to_numpy(), found["loadings"].to_numpy())
    has = truth["score_variance"].to_numpy()[4, true[np.argsort(own)]] > 0
    return found, studies["study_5/expression"].to_pandas(), has


@pytest.fixture(scope="module", params=[{"genes": 1500}, {"genes": 500, "samples": 1500}])
def case(request):
    return left_out(**request.param)


def test_a_study_has_its_own_programs_and_no_other(case):
    found, new, has = case
    assert 0 < has.sum() < len(has)
    status = bd.replicate(found, new)["status"].to_numpy()
    assert list(status == "active") == list(has)
    assert np.mean(status[~has] == "absent") > 0.7


def test_scores_are_weighted_least_squares_on_the_genes_that_it_has(case):
    found, new, _ = case
    some = new.iloc[:, ::-2].assign(foreign=1.5)
    result = bd.replicate(found, some)
    known = found.to_dataset().sel(gene=some.columns[:-1])
    root = np.sqrt(known["noise_variance"].to_numpy())
    y = ((some - some.mean()) / some.std()).to_numpy(float)[:, :-1] / root
    loadings = known["loadings"].to_numpy() / root[:, None]
    scores = np.linalg.lstsq(loadings, y.T)[0].T
    np.testing.assert_allclose(result["scores"], scores, atol=1e-3)
    expected = cross_fitted(y, loadings, 1 / root, loadings, genes=some.columns[:-1])
    np.testing.assert_allclose(result["agreement"], expected, atol=1e-3)
    assert result.attrs["genes_used"] == len(root)


def test_shuffled_genes_replicate_nothing(case):
    found, new, _ = case
    shuffled = new.set_axis(np.random.default_rng(0).permutation(new.columns), axis=1)
    assert np.mean(bd.replicate(found, shuffled)["status"] == "active") < 0.1


def test_a_shift_of_all_genes_is_not_a_program_that_raises_many():
    random = np.random.default_rng(0)
    loadings = random.uniform(0.3, 1.5, 1500) * (random.random(1500) < 0.6)

    def study(pattern):
        return np.outer(random.normal(size=80), pattern) + random.normal(size=(80, 1500))

    found = bd.programs([study(loadings), study(loadings)])
    assert bd.replicate(found, study(loadings))["status"].item() == "active"
    assert bd.replicate(found, study(random.permutation(loadings)))["status"].item() != "active"
    assert bd.replicate(found, study(np.ones(1500)))["status"].item() != "active"


def test_programs_forced_out_of_noise_have_no_genes_and_no_scores():
    *studies, new = np.random.default_rng(0).normal(size=(4, 40, 500))
    found = bd.programs(studies, count=3)
    assert not found["loadings"].any()
    result = bd.replicate(found, new)
    assert not result["scores"].any()
    assert (result["status"] == "unsure").all()


def test_a_training_study_gets_about_its_own_activity(subsets, found):
    result = bd.replicate(found, subsets[0]["study_2"])
    np.testing.assert_allclose(result["activity"], found["activity"][1], atol=0.005)
    assert list(result["obs_status"].values) == list(subsets[0]["study_2/status"].values)


def test_what_cannot_be_replicated(subsets, found):
    new = subsets[0]["study_1/expression"].to_pandas()
    for data, message in [
        (new.iloc[:1], "has one sample"),
        (new.iloc[:, :20], "only 20 of the programs' genes"),
        (new.add_prefix("x"), "none of the"),
        (subsets[0], "Pass a single study"),
    ]:
        with pytest.raises(bd.BlastError, match=message):
            bd.replicate(found, data)
