"""What values are taken for with no flag, and what is mended in them, against known truth."""

import shutil
import subprocess

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.faults import interrupted
from support.preparing import first, prepared, report_of
from support.tables import assert_same_table, per_million

import blast_dask as bd
from benchmarks import cell_designs
from blast_dask.preparing.checks.rescaled import rescaled_copies
from blast_dask.preparing.checks.zeros import least_counts_of_a_cell
from blast_dask.preparing.values.recognition import Kind, recognise


def counts(seed, samples=24, level=200.0, genes=150):
    random, levels = np.random.default_rng(seed), np.random.default_rng(99).normal(0, 1.3, genes)
    rates = level * np.exp(levels + random.normal(0, 0.4, (samples, genes)))
    values = random.poisson(rates * random.uniform(0.5, 2, (samples, 1)))
    labels = [f"s{seed}_{at}" for at in range(samples)], [f"g{at}" for at in range(genes)]
    return pd.DataFrame(values, *labels)


def shares(table):
    return table.div(table.sum(axis=1), axis=0)


RANDOM = np.random.default_rng(0)
BULK, CELLS = counts(1), counts(2, 80, 0.5)
TPM = 1e6 * shares(BULK / RANDOM.uniform(0.5, 5, 150))
KINDS = {
    "bulk": (BULK, Kind.COUNTS),
    "estimated": (
        BULK + RANDOM.random(BULK.shape) * (RANDOM.random(BULK.shape) < 0.5),
        Kind.COUNTS,
    ),
    "cells": (CELLS, Kind.CELLS),
    "deep cells": (counts(3, 80) * (RANDOM.random((80, 150)) < 0.4), Kind.CELLS),
    "less ambient": (CELLS * RANDOM.uniform(0.6, 1, CELLS.shape), Kind.CELLS),
    "log2 of counts": (np.log2(BULK + 1).round(3), Kind.TRANSFORMED_COUNTS),
    "log1p of counts": (np.log1p(CELLS), Kind.TRANSFORMED_COUNTS),
    "scanpy": (np.log1p(1e4 * shares(CELLS)), Kind.TRANSFORMED_COUNTS),
    "tpm": (TPM.round(2), Kind.AMOUNTS),
    "one sample of tpm": (TPM[:1], Kind.AMOUNTS),
    "whole intensities": ((TPM * 1e4).round(), Kind.AMOUNTS),
    "log tpm": (np.log2(TPM + 1).round(2), Kind.LOGS),
    "log intensities": (np.log2(TPM + 1) + 20, Kind.LOGS),
    "logs beside ages": (np.log2(TPM / 3000 + 1).assign(x=70.0, y=1990.0), Kind.LOGS),
    "z-scores": (RANDOM.normal(size=(24, 150)), Kind.LOGS),
    "proportions": (shares(BULK), Kind.OTHER),
    "percentages": (100 * RANDOM.beta(0.3, 0.8, (24, 150)), Kind.OTHER),
    "genotypes": (RANDOM.binomial(2, 0.2, (80, 150)), Kind.OTHER),
    "scores": (RANDOM.integers(0, 11, (80, 150)), Kind.OTHER),
}


@pytest.mark.parametrize(("values", "kind"), KINDS.values(), ids=KINDS)
def test_values_are_recognised(values, kind):
    assert recognise(sparse.csr_array(np.asarray(values, np.float32))).kind == kind


def test_each_source_is_treated_as_what_it_is():
    logs = np.log2(1e6 * shares(counts(5)) + 1)
    tree, _ = prepared({"counts": BULK, "tpm": 1e6 * shares(counts(4)), "logs": logs})
    assert_same_table(tree["counts/expression"].to_pandas(), per_million(BULK))
    assert_same_table(tree["tpm/expression"].to_pandas(), np.log2(1e6 * shares(counts(4)) + 1))
    assert_same_table(tree["logs/expression"].to_pandas(), logs)
    assert_same_table(first(prepared(BULK, counts=False)[0]), BULK)


def test_counts_are_had_back_from_their_logs():
    assert_same_table(first(bd.prepare(np.log2(BULK + 1), None)), per_million(BULK))
    other = counts(3, 80, 0.5)
    cells = bd.prepare({"a": np.log1p(1e4 * shares(CELLS)), "b": other}, None)
    assert_same_table(cells["a/counts"].to_pandas(), CELLS)


def test_a_few_dominant_genes_do_not_shift_the_others():
    raw = BULK.copy()
    raw.iloc[:12, :3] *= 300
    found = first(bd.prepare(raw, None)).iloc[:, 3:]
    assert abs((found[:12].mean() - found[12:].mean()).median()) < 0.1


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_a_sample_alone_has_its_training_values(tmp_path):
    trained = bd.prepare({"a": BULK, "b": counts(4)}, tmp_path / "s.zarr", top_genes=40)
    bd.programs(trained, tmp_path / "p.zarr", count=1, recurrence=False)
    for like in (trained, tmp_path / "p.zarr"):
        for given in (BULK, np.log2(BULK + 1)):
            alone = bd.prepare(given.iloc[[3], ::-1], None, like=like)
            assert_same_table(first(alone), first(trained).iloc[[3]])


def test_new_data_come_to_the_training_scale():
    trained = bd.prepare(np.log2(TPM + 1), None)
    assert_same_table(first(bd.prepare(TPM[:1], None, like=trained)), np.log2(TPM[:1] + 1))
    cpm = np.log2(1 + 1e6 * shares(BULK[:1]))
    assert_same_table(first(bd.prepare(BULK[:1], None, like=trained)), cpm)
    as_they_are, _ = prepared(TPM, log=False)
    assert_same_table(first(bd.prepare(TPM[:1], None, like=as_they_are)), TPM[:1])
    older = trained.copy()
    older.attrs = {"settings": {"counts": True, "library_size": 10_000}}
    assert_same_table(first(bd.prepare(BULK, None, like=older)), np.log1p(1e4 * shares(BULK)))


@pytest.mark.slow
def test_sizes_are_those_of_deseq2(shared):
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    path = shared / "data/formats/GSE60450_Lactation-GenewiseCounts.txt"
    code = f"cat(DESeq2::estimateSizeFactorsForMatrix(read.delim('{path}')[, -(1:2)]))"
    done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
    if "no package" in done.stderr:
        pytest.skip("DESeq2 is not installed")
    raw, found = pd.read_table(path, index_col=0).iloc[:, 1:].T, first(prepared(path)[0])
    gene = found.min().idxmax()
    ratios = raw[int(gene)] / (2.0 ** found[gene] - 1) / np.array(done.stdout.split(), float)
    assert np.ptp(ratios) < 0.001 * ratios.mean()


@pytest.mark.slow
@pytest.mark.parametrize("design", [cell_designs.mixtures, cell_designs.tumours])
def test_simulated_cells_lose_nothing(design):
    data = design(11)
    tree = bd.prepare(data, None, group_by=data.obs.columns[0])
    assert tree.attrs["settings"]["cells"]
    assert sum(study.sizes["obs"] for study in tree.children.values()) == data.n_obs
    assert "gaps" not in tree.attrs


@pytest.mark.parametrize("genes", [300, 20_000])
def test_droplets_are_told_from_shallow_cells(genes):
    random = np.random.default_rng(0)
    cells, ambient = random.lognormal(8, 0.5, 500), random.lognormal(3, 0.7, 20_000)
    cut = least_counts_of_a_cell(np.ceil(np.append(cells, ambient)), genes)
    assert np.mean(ambient >= cut) < 0.001 > np.mean(cells < cut)
    assert least_counts_of_a_cell(np.append(random.poisson(100, 500), 70_000.0), genes) == 0
    for spread in (0.6, 1.5):
        assert least_counts_of_a_cell(np.ceil(random.lognormal(4, spread, 9000)), 300) == 0


def cohort(seed, samples=40, noise=0.5):
    random, loadings = np.random.default_rng(seed), np.random.default_rng(9).normal(size=(3, 100))
    values = 8 + random.normal(size=(samples, 3)) @ loadings
    return (values + random.normal(0, noise, values.shape)).astype(np.float32)


def standardised(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


@pytest.mark.parametrize("noise", [0.02, 0.5])
@pytest.mark.parametrize("copies", [0, 5, 30])
def test_standardised_copies_are_found_and_no_others(copies, noise):
    a, b, c = cohort(0, noise=noise), cohort(1, noise=noise), cohort(2, 100, noise) + 1
    combined = standardised(np.vstack([c, b[:copies]])).round(3)
    found = rescaled_copies({"a": a, "b": b, "c": combined})
    assert found == [("c", 100 + at, "b", at) for at in range(copies)]


def test_a_run_that_drops_copies_can_be_interrupted(tmp_path):
    combined = standardised(np.vstack([cohort(1, 20), cohort(0)[:10]]))
    np.save(tmp_path / "a.npy", cohort(0))
    np.save(tmp_path / "b.npy", combined)
    arguments = [tmp_path / "a.npy", tmp_path / "b.npy"], tmp_path / "s.zarr"
    with dask.config.set(scheduler="synchronous"):
        interrupted("Writing", lambda: bd.prepare(*arguments), task=4)
    with pytest.warns(bd.BlastWarning, match="Found 10 duplicates"):
        tree = bd.prepare(*arguments)
    np.testing.assert_array_equal(tree["a/expression"], cohort(0))
    np.testing.assert_array_equal(tree["b/expression"], combined[:20])
    assert "60 samples" in report_of(tree)
