"""A program written against the manual of release 79ea9f9, which calls what that release added.

Later releases must run it, so it is never edited.
"""

import shutil

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

import blast_dask as bd
from release.program_93a448d import _run

GENES = [f"G{number}" for number in range(90)]
COHORTS = ("north", "south")
SURVIVAL = ("years", "died")


def write_files(folder):
    """Cells of nine donors, of whom one is kept apart, and two cohorts with a clinical sheet."""
    random, donors = np.random.default_rng(2), []
    rates = np.full((3, len(GENES)), 0.4)
    for kind in range(3):
        rates[kind, 20 * kind : 20 * kind + 20] = 5
    for number in range(9):
        kinds = random.choice(3, 60, p=[0.5, 0.3, 0.2] if number % 2 else [0.2, 0.3, 0.5])
        counts = random.poisson(rates[kinds] * random.uniform(0.7, 1.4, (len(kinds), 1)))
        obs = {"donor": f"d{number}", "disease": ["well", "ill"][number % 2]}
        obs |= {"cell_type": [f"type {kind}" for kind in kinds], "lane": f"lane {number // 2 % 2}"}
        obs = pd.DataFrame(obs, [f"d{number}_{cell}" for cell in range(len(kinds))])
        values = sparse.csr_matrix(counts.astype("f4"))
        donors.append(anndata.AnnData(values, obs, pd.DataFrame(index=GENES)))
    anndata.concat(donors[:8]).write_h5ad(folder / "atlas.h5ad")
    donors[8].write_h5ad(folder / "patient.h5ad")
    sheets, loadings = [], np.log(rates / 0.4) / 2
    for name in COHORTS:
        scores, ids = random.normal(size=(60, 3)), [f"{name}_{row}" for row in range(60)]
        counts = random.poisson(np.exp(4 + (scores @ loadings + random.normal(size=(60, 90))) / 3))
        pd.DataFrame(counts, ids, GENES).T.to_csv(folder / f"{name}.tsv", sep="\t")
        death = random.exponential(np.exp(-scores[:, 0] / 2))
        sheet = {"years": np.minimum(death, 2).round(3), "died": (death < 2).astype(int)}
        sheets.append(pd.DataFrame(sheet | {"stage": random.choice(["I", "II", "III"], 60)}, ids))
    pd.concat(sheets).to_csv(folder / "clinical.csv", index_label="id")


def _analyze_cells(files, folder):
    asked = {"traits": "disease", "within": "cell_type"}
    return bd.analyze(files / "atlas.h5ad", folder, cells=True, group_by="donor", **asked)


def _analyze_cohorts(files, folder):
    sources = {name: files / f"{name}.tsv" for name in COHORTS}
    asked = {"traits": "stage", "survival": SURVIVAL, "baseline": {"stage": "II"}}
    return bd.analyze(sources, folder, samples=files / "clinical.csv", counts=True, **asked)


def write_stores(files, folder):
    cells = bd.prepare(files / "atlas.h5ad", folder / "cells.zarr", cells=True, group_by="donor")
    bd.programs(cells, folder / "cell_programs.zarr", recurrence=True)
    bd.programs(cells, folder / "batch_programs.zarr", batch="lane")
    bd.fit(cells, folder / "cell_fit.zarr", shared_rank=2, specific_ranks=0, draws=0)
    sums = bd.pseudobulk(cells, folder / "pseudobulk.zarr", by="cell_type", min_cells=5)
    bd.programs(sums, folder / "pseudobulk_programs.zarr", count=1)
    _analyze_cells(files, folder / "cell_analysis")
    _analyze_cohorts(files, folder / "analysis")


def library_answers(files, stores, work):
    """What the functions give for these stores, as (name, result)."""
    cells, new = bd.open_studies(stores / "cells.zarr"), files / "patient.h5ad"
    yield "cells", (cells["d1/counts"], cells["d1/expression"])
    yield "pseudobulk", bd.pseudobulk(cells, by="cell_type", min_cells=5)
    for name in ("cell_programs", "batch_programs"):
        programs = bd.open_programs(stores / f"{name}.zarr")
        patient = bd.prepare(new, None, cells=True)
        yield f"{name} usages", programs["studies/d1/scores"].to_pandas()
        yield f"{name} score", bd.score(programs, patient)["scores"]
        yield f"{name} replicate", bd.replicate(programs, patient)["status"]
        yield f"{name} associate", bd.associate(programs, "disease", within="cell_type")
    atlas = anndata.read_h5ad(files / "atlas.h5ad")
    bd.annotate(atlas, programs)
    yield "annotate", (atlas.obsm["X_blast_programs"], atlas.uns["blast_programs"]["program_name"])
    yield "fit of cells", bd.correlation(stores / "cell_fit.zarr", GENES[:3])
    yield "traits of sums", bd.associate(stores / "pseudobulk_programs.zarr", "disease")
    bulk = bd.open_programs(stores / "analysis/programs.zarr")
    yield "survival", bd.associate(bulk, survival=SURVIVAL)[["hazard_ratio", "q_value"]]
    yield "score", bd.score(bulk, bd.prepare(files / "north.tsv", None, like=bulk))["scores"]


def command_answers(files, stores, work):
    """The exit status of the commands on these stores."""
    programs, patient = stores / "cell_programs.zarr", files / "patient.h5ad"
    atlas = [files / "atlas.h5ad", "--cells", "--group-by", "donor"]
    commands = {
        "programs": [*atlas, "-o", work / "a.zarr"],
        "pseudobulk": [stores / "cells.zarr", "--by", "cell_type", "-o", work / "b.zarr"],
        "score": [programs, patient, "-o", work / "scores"],
        "replicate": [programs, patient, "-o", work / "replicated"],
        "summary": [programs],
        "export": [programs, "-o", work / "tables"],
        "report": [programs, "--traits", "disease", "-o", work / "programs.html"],
    }
    for command, arguments in commands.items():
        yield f"status of {command}", _run(command, *arguments)


def analysis_answers(files, stores, work):
    """What `analyze` gives when it is run on its folders again."""
    for name, analyze in (("cell_analysis", _analyze_cells), ("analysis", _analyze_cohorts)):
        again = analyze(files, shutil.copytree(stores / name, work / name))
        yield name, (again.programs["status"], again.associations["q_value"], again.choices)
        yield f"{name} report", again.report.read_text().lower().startswith("<!doctype html")
