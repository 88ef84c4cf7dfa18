"""What the matplotlib pictures show."""

import numpy as np
import pytest

import blast_dask as bd


@pytest.fixture(scope="module")
def subsets():
    studies, truth = bd.simulate("subsets", studies=3, samples=60, genes=400)
    studies = studies.compute()
    for name, node in studies.children.items():
        scores = truth[name]["shared_scores"].to_numpy()
        node.coords["age"] = ("obs", 50 + 9 * scores[:, 0])
        node.coords["status"] = ("obs", np.resize(np.array(["ill", "well", "=odd"], object), 60))
    return studies, truth


@pytest.fixture(scope="module")
def found(subsets):
    return bd.programs(subsets[0], count=6, recurrence=False)


def labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_the_grid_has_a_dot_for_each_study_and_program(found):
    (ax,) = bd.plot.programs(found).axes
    active = np.argwhere(found["status"].to_numpy() == "active")[:, ::-1]
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), active)
    assert sum(len(each.get_offsets()) for each in ax.collections) == 3 * 6


def test_many_studies_become_bars():
    found = bd.programs(
        bd.simulate("subsets", studies=31, samples=12, genes=300).studies, count=3, recurrence=False
    )
    heights = [bar.get_height() for bar in bd.plot.programs(found).axes[0].patches]
    assert heights[:3] == list((found["status"] == "active").sum("study"))


def test_genes_and_scores(found):
    top = np.abs(found["loadings"].to_pandas()[2]).nlargest(5)
    assert labels(bd.plot.program_genes(found, 2, count=5).axes[0].yaxis) == list(top.index)
    assert labels(bd.plot.program_scores(found).axes[0].yaxis) == found.attrs["studies"]
    assert labels(bd.plot.program_scores(found, 1, "status").axes[0].yaxis) == [
        "=odd",
        "ill",
        "well",
    ]
    assert len(bd.plot.program_scores(found, 1, "age").axes[0].collections[0].get_offsets()) == 180
    with pytest.raises(bd.BlastError, match="no program 6"):
        bd.plot.program_genes(found, 6)


def test_enrichment_and_associations(subsets, found):
    genes = subsets[1]["loadings"].to_pandas()[0].nlargest(30).index
    figure = bd.plot.enrichment(bd.enrich(found, {"$first$": genes}))
    assert labels(figure.axes[0].yaxis) == [r"\$first\$"]
    table = bd.associate(found, "age")
    assert labels(bd.plot.associations(table).axes[0].yaxis) == ["age"]
    assert "No program goes" in bd.plot.associations(table[:0]).axes[0].texts[0].get_text()
    with pytest.raises(bd.BlastError, match="table that enrich returns"):
        bd.plot.enrichment(table)


def test_a_comparison_shows_its_first_genes_and_each_studys_coherence(subsets, found):
    compared = bd.compare(subsets[0], gene_sets=found)
    genes, sets = bd.plot.comparison(compared, count=4).axes
    assert labels(genes.yaxis) == list(compared["departure"].to_pandas().nlargest(4).index)
    names = [label.removesuffix(" *") for label in labels(sets.yaxis)]
    expected = compared["coherence"].sel(study="study_1", gene_set=names)
    np.testing.assert_allclose(sets.collections[1].get_offsets()[:, 0], expected)
    assert len(bd.plot.comparison(compared.drop_dims("gene_set")).axes) == 1
    with pytest.raises(bd.BlastError, match="result of compare"):
        bd.plot.comparison(found)
