"""A program written against release 283e7eb, which calls what that release added.

Later releases must run it, so it is never edited.
"""

import shutil

import anndata
import numpy as np
import pandas as pd

import blast_dask as bd
from release.program_93a448d import _run

SIZES = {"liver": 60, "lung": 54, "skin": 66, "bone": 50}
GENES = [f"G{number}" for number in range(150)]
TRAINING = ("liver", "lung", "skin")
# The genes of each planted program, and the studies that have it.
PLANTED = [(slice(0, 30), SIZES), (slice(30, 55), ("liver", "lung")), (slice(55, 75), ("skin",))]
VERDICTS = ["status", "agreement"]
RESULTS = ("programs", "adjusted", "gapped")


def write_files(folder):
    """Four tables of logged values, three more with gaps, a sample sheet and gene sets."""
    random, sheets = np.random.default_rng(1), []
    loadings = np.zeros((len(PLANTED), len(GENES)))
    for row, (genes, _) in zip(loadings, PLANTED, strict=True):
        row[genes] = random.uniform(0.8, 1.6, len(row[genes]))
    ageing = random.normal(0, 0.02, len(GENES))
    for number, (name, size) in enumerate(SIZES.items()):
        scores = random.normal(size=(size, 3)) * [name in studies for _, studies in PLANTED]
        sheet = pd.DataFrame(
            {
                "age": random.integers(30, 80, size),
                "grade": (scores[:, 0] + random.normal(size=size)).round(2),
                "sex": random.choice(["f", "m"], size),
                "stage": random.choice(["I", "II", "III"], size),
                "donor": [f"{name}-{row // 2}" for row in range(size)],
            },
            [f"{name}_{row}" for row in range(size)],
        )
        values = 8 + number / 4 + scores @ loadings + np.outer(sheet["age"], ageing)
        table = pd.DataFrame(values + random.normal(size=values.shape), sheet.index, GENES).round(3)
        table.T.to_csv(folder / f"{name}.tsv", sep="\t", index_label="gene")
        sheets.append(sheet)
        if name in TRAINING:
            gapped = table.drop(columns=GENES[number + 3 :: 12])
            gapped = gapped.mask(random.random(gapped.shape) < 0.03 * number)
            gapped.T.to_csv(folder / f"{name}_gaps.tsv", sep="\t", index_label="gene")
    pd.concat(sheets).to_csv(folder / "samples.csv", index_label="id")
    sets = {"first": GENES[:25], "second": GENES[35:60], "none": GENES[100:130]}
    lines = ["\t".join([name, "planted", *genes]) + "\n" for name, genes in sets.items()]
    (folder / "sets.gmt").write_text("".join(lines))


def _sources(files, ending=""):
    return {name: files / f"{name}{ending}.tsv" for name in TRAINING}


def _analyze(files, folder):
    asked = {"gene_sets": files / "sets.gmt", "traits": ["grade", "sex"]}
    return bd.analyze(_sources(files), folder, samples=files / "samples.csv", **asked)


def write_stores(files, folder):
    sheet = files / "samples.csv"
    studies = bd.prepare(_sources(files), folder / "studies.zarr", samples=sheet)
    gaps = bd.prepare(
        _sources(files, "_gaps"), folder / "gaps.zarr", samples=sheet, min_studies=2, missing="keep"
    )
    bd.programs(studies, folder / "programs.zarr")
    bd.programs(studies, folder / "adjusted.zarr", covariates=["age", "sex"], scale=False)
    bd.programs(gaps, folder / "gapped.zarr", count=3)
    ranks = {"shared_rank": 1, "specific_ranks": 1, "draws": 12}
    adjusted = bd.fit(studies, folder / "covariates_fit.zarr", covariates=["age", "sex"], **ranks)
    bd.fit(gaps, folder / "gaps_fit.zarr", **ranks)
    bd.correct(studies, folder / "corrected.zarr", fit=adjusted, keep="age")
    _analyze(files, folder / "analysis")


def _lasting(programs):
    tree = programs.copy()
    tree.dataset = tree.to_dataset().drop_vars(VERDICTS)
    return tree


def _new_study(files, like):
    return bd.prepare(
        files / "bone.tsv", None, like=like, samples=files / "samples.csv", genes_in="rows"
    )


def _tables(folder):
    return {path.name: pd.read_csv(path) for path in sorted(folder.glob("*.csv"))}


def _has_verdicts(name, table):
    return name == "associations.csv" or not set(VERDICTS).isdisjoint(table.columns)


def library_answers(files, stores, work):
    """What the functions give for these stores, as (name, result)."""
    studies, gaps = (bd.open_studies(stores / f"{name}.zarr") for name in ("studies", "gaps"))
    yield "open_studies", (studies, gaps, bd.open_studies(stores / "corrected.zarr"))
    yield "correct without a fit", bd.correct(studies, keep=["sex", "stage"])
    yield "select_ranks", dict(bd.select_ranks(gaps, max_rank=6, covariates="sex"))
    simulated, truth = bd.simulate("subsets", samples=20, genes=150)
    yield "simulate", (simulated["study_2"].to_dataset(), truth["loadings"])
    for name in RESULTS:
        programs = bd.open_programs(stores / f"{name}.zarr")
        yield f"{name}", _lasting(programs)
        yield f"{name} enrich", bd.enrich(programs, files / "sets.gmt")
        replicated = bd.replicate(programs, _new_study(files, programs))
        yield f"{name} replicate", replicated[["scores", "activity"]]
    programs = bd.open_programs(stores / "programs.zarr")
    cells = anndata.AnnData(studies["skin/expression"].to_pandas())
    bd.annotate(cells, programs=programs, study="skin")
    yield "annotate", (dict(cells.obsm), dict(cells.varm))
    figures = [
        *(bd.plot.programs(programs), bd.plot.program_genes(programs, 0)),
        bd.plot.program_scores(programs, 0, by="age"),
        bd.plot.enrichment(bd.enrich(programs, files / "sets.gmt")),
        bd.plot.associations(bd.associate(programs, "grade")),
    ]
    yield "plot", [type(figure).__name__ for figure in figures]
    for name in ("covariates_fit", "gaps_fit"):
        fit = bd.open_fit(stores / f"{name}.zarr")
        yield name, fit
        yield f"{name} sample", bd.sample(fit, genes=GENES[2:6], draws=5, seed=2)["posterior"]
        yield f"{name} correlation", bd.correlation(fit, GENES[2:6], part="total", study="lung")
        yield f"{name} reconstruct", bd.reconstruct(fit, "lung", GENES[2:6])
        yield f"{name} observed variance", bd.variance_explained(fit, basis="observed")
        yield f"{name} project", bd.project(fit, _new_study(files, fit), None)


def command_answers(files, stores, work):
    """What the commands write for these stores, and their exit status."""
    raw = [f"{name}={path}" for name, path in _sources(files).items()]
    sheet, programs = ["--samples", files / "samples.csv"], stores / "programs.zarr"
    meaning = ["--gene-sets", files / "sets.gmt", "--traits", "grade"]
    commands = {
        "programs": [*raw, *sheet, "--count", 2, "--covariates", "age", "-o", work / "a.zarr"],
        "correct": [stores / "studies.zarr", "--keep", "sex", "-o", work / "b.zarr"],
        "summary": [programs],
        "export": [programs, "-o", work / "tables"],
        "report": [programs, *meaning, "-o", work / "programs.html"],
    }
    for command, arguments in commands.items():
        yield f"status of {command}", _run(command, *arguments)
    yield "status of a skipped run", _run("programs", *commands["programs"], "--skip-finished")
    yield "a second run fails", _run("programs", *commands["programs"]) != 0
    yield "programs", _lasting(bd.open_programs(work / "a.zarr"))
    yield "correct", bd.open_studies(work / "b.zarr")
    tables = _tables(work / "tables")
    yield "export", {name: t for name, t in tables.items() if not _has_verdicts(name, t)}


def analysis_answers(files, stores, work):
    """What a folder of `analyze` holds, and what it gives when it is run on that folder again."""
    folder = shutil.copytree(stores / "analysis", work / "analysis")
    yield "studies", bd.open_studies(folder / "studies.zarr")
    yield "programs", _lasting(bd.open_programs(folder / "programs.zarr"))
    yield "fit", bd.open_fit(folder / "fit.zarr")
    again = _analyze(files, folder)
    yield "again", (_lasting(again.programs), again.fit["estimates"], again.enrichment)
    yield "report", again.report.read_text().lower().startswith("<!doctype html")
    tables = _tables(folder / "tables")
    yield "tables", {name: t for name, t in tables.items() if not _has_verdicts(name, t)}


def verdict_answers(files, stores, work):
    """Which studies have each program, and which traits it goes with."""
    for name in RESULTS:
        programs = bd.open_programs(stores / f"{name}.zarr")
        yield f"{name}", programs.to_dataset()[VERDICTS]
        replicated = bd.replicate(programs, _new_study(files, programs))
        yield f"{name} replicate", replicated.drop_vars(["scores", "activity"])
    programs = stores / "programs.zarr"
    yield "associate", bd.associate(programs, ["grade", "sex", "stage"])
    yield "associate adjusted", bd.associate(programs, "grade", adjust=["age", "stage"])
    yield "associate by unit", bd.associate(programs, "grade", unit="donor")
    yield "associate a fit", bd.associate(stores / "covariates_fit.zarr", "grade")
    tables = _tables(stores / "analysis/tables")
    yield "tables", {name: t for name, t in tables.items() if _has_verdicts(name, t)}
