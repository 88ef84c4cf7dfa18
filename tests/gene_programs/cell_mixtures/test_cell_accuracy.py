"""The figures of docs/cells.md, on seeds of their own."""

import anndata
import numpy as np
import pytest

from benchmarks import cell_designs, cell_measures, real_data
from benchmarks.cell_measures import by_us
from benchmarks.cell_programs import cellbench

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("strength", "precision"), [(1, 0.75), (0.5, 0.65)])
def test_mixtures(strength, precision):
    found = by_us(data := cell_designs.mixtures(7, strength=strength))
    assert cell_measures.recovered(data, found) >= 9
    assert cell_measures.gene_precision(data, found) > precision
    assert cell_measures.depth_correlation(data, found) < 0.2
    sure, false = cell_measures.sure_genes(data, found)
    assert sure > 250
    assert false <= 0.05 * sure
    status = cell_measures.statuses(found, data.obsm["truth"][:, 8])
    assert np.sum(status == ["active"] * 4 + ["absent"] * 8) >= 11


def test_tumours():
    found = by_us(data := cell_designs.tumours(7))
    assert cell_measures.recovered(data, found) == 9
    assert cell_measures.gene_precision(data, found) > 0.9


def test_stimulation_and_types_of_blood_cells(shared):
    found = by_us(data := anndata.read_h5ad(shared / "data/kang/stimulated_and_control.h5ad"))
    assert cell_measures.type_precision(data, found) > 0.78
    conditions = data.obs["condition"]
    assert cell_measures.best_auroc(conditions == conditions.iloc[0], found) > 0.89


def test_cell_lines_are_only_in_their_studies(shared, monkeypatch):
    monkeypatch.setattr(real_data, "FOLDER", shared / "data")
    found = by_us(data := cellbench(), batch="study")
    assert cell_measures.type_precision(data, found) > 0.93
    for line in ("A549", "H838"):
        status = cell_measures.statuses(found, data.obs["cell_type"] == line)
        assert list(status) == ["active" if "5cl" in name else "absent" for name in status.index]


def test_a_faint_type_that_stands_apart_from_the_noise_gets_a_program():
    """Its singular value is 1.02 times the reach of noise, and the next is 0.98."""
    found = by_us(data := cell_designs.mixtures(108, strength=0.5))
    assert cell_measures.recovered(data, found) == 10
    status = cell_measures.statuses(found, data.obsm["truth"][:, 8])
    assert list(status[:4]) == ["active"] * 4
    assert "active" not in list(status[4:])
