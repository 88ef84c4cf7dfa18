"""The checks of the data: what they must find, and where they must keep quiet."""

import numpy as np
import pytest
from support.faults import stages_run
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.preparing.checks.studies import GeneSums, study_warnings
from blast_dask.simulation.designs import DEFAULTS


def logs(seed, samples=30, genes=200):
    levels = np.random.default_rng(99).normal(7, 2, genes)
    return levels + np.random.default_rng(seed).normal(0, 0.6, (samples, genes))


def sums_of(values):
    center = values.mean(axis=0)
    return GeneSums.of(len(values), center, ((values - center) ** 2).sum(axis=0))


@pytest.mark.parametrize(
    ("change", "faults"),
    [
        (lambda x: x, []),
        (lambda x: x + 100, []),
        (lambda x: 1.5 * x - 3, []),
        (lambda x: x * np.log10(2), ["different scales"]),
        (lambda x: 2**x, ["look unlogged", "different scales"]),
    ],
)
def test_blocks_of_genes_add_up_to_the_same_warnings(change, faults):
    studies = {"a": logs(0), "b": logs(1), "c": change(logs(2))}
    said = study_warnings({name: sums_of(x) for name, x in studies.items()})
    assert len(said) == len(faults)
    assert all(fault in line and "'c'" in line for fault, line in zip(faults, said, strict=True))
    assert said == study_warnings(
        {n: sums_of(x[:, :7]) + sums_of(x[:, 7:]) for n, x in studies.items()}
    )


@pytest.mark.parametrize("shape", [(20, 600), (300, 40)], ids=["wide", "tall"])
def test_far_and_repeated_samples_are_found_across_chunks(monkeypatch, shape):
    set_sizes(monkeypatch, band_values=4000, smallest_panel_bytes=512, narrowest_panel=4)
    a, b = 1000 + logs(0, *shape), 1000 + logs(1, *shape)
    a[17], b[5], b[9] = a[17, ::-1].copy(), a[3].round(3), b[2]
    b[5, 0] = np.nan
    with pytest.warns(bd.BlastWarning) as caught:
        tree = bd.prepare({"a": a, "b": b}, None)
    np.testing.assert_array_equal(tree["b/expression"], np.delete(b, [5, 9], 0).astype("f4"))
    repeated, far = (str(each.message) for each in caught)
    assert far.startswith("One sample is far")
    assert "'17' of 'a'" in far
    assert repeated.startswith("Found 2 duplicates")
    assert "'5' of 'b' is '3' of 'a'; '9' of 'b' is '2' of 'b'" in repeated


@pytest.mark.parametrize("design", DEFAULTS)
def test_no_design_raises_an_alarm(design):
    studies = bd.simulate(design, samples=100, genes=300).studies
    assert bd.prepare(studies, None).attrs["preparation"]["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("design", DEFAULTS)
def test_no_design_raises_an_alarm_at_its_full_size(design):
    assert bd.prepare(bd.simulate(design).studies, None).attrs["preparation"]["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"top_genes": 2000}, {"rank_normal": True}])
def test_cellbench_raises_no_alarm(shared, keywords):
    folder = shared / "data/cellbench"
    files, sheet = sorted(folder.glob("*.tsv.gz")), folder / "meta/samples.tsv"
    tree = bd.prepare(files, None, counts=True, samples=sheet, **keywords)
    assert tree.attrs["preparation"]["warnings"] == []


def test_duplicates_are_found_across_the_slices_of_tasks(monkeypatch):
    a, b, c = (logs(seed, 400, 40) for seed in range(3))
    b[:150], c[7] = a[:150] + np.random.default_rng(3).normal(0, 0.002, (150, 40)), a[0]

    def warning():
        with pytest.warns(bd.BlastWarning, match="Found 151 duplicates") as caught:
            bd.prepare({"a": a, "b": b, "c": c}, None)
        return [str(each.message) for each in caught]

    expected = warning()
    set_sizes(monkeypatch, compared_in_a_task=10)
    with stages_run() as tasks:
        assert warning() == expected
    assert tasks["Comparing samples"] > 60
