"""Among many studies, a sample of them decides whether the fit scales its genes."""

import numpy as np
import pytest
from support.faults import stages_run
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.gene_programs.settings import ProgramSettings
from blast_dask.workflow.fit_choice import choose_fit

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("platforms_differ", [True, False])
def test_a_sample_of_studies_chooses_as_all_do(platforms_differ, monkeypatch, tmp_path):
    random = np.random.default_rng(0)
    loadings = random.normal(size=(2, 150))
    arrays = [
        (random.normal(size=(50, 2)) @ loadings + random.normal(size=(50, 150)))
        * random.lognormal(0, 0.5 * platforms_differ, 150)
        for _ in range(24)
    ]
    studies, searched = bd.prepare(arrays, tmp_path), []
    by_all = choose_fit(studies, ProgramSettings(), False)
    assert by_all.scale == platforms_differ

    def note(name, search):
        searched.append(name)
        return search()

    set_sizes(monkeypatch, values_to_choose_scaling=1)
    with stages_run() as tasks:
        assert choose_fit(studies, ProgramSettings(), False, note) == by_all
    # Fewer than ten would be read in blocks of genes, across their chunks.
    assert [name.split(", ")[1] for name in searched] == ["10 studies"] * 2 + ["24 studies"]
    assert "Rechunking" not in tasks
