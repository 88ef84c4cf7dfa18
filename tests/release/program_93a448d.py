"""A program written against release 93a448d, which calls every public function and command.

Later releases must run it, so it is never edited.
"""

import contextlib
import io

import anndata
import networkx
import numpy as np
import pandas as pd

import blast_dask as bd
from blast_dask.cli.main import main

STUDIES = ("liver", "lung", "skin")
GENES = ["G4", "G1", "G2"]
FITS = {
    "pooled": {"draws": 40},
    "per-study": {"draws": 40, "noise": "per-study", "whiten": True, "calibration": "mean"},
}


def write_files(folder):
    """Three studies of counts: two tables and an AnnData file with sample metadata."""
    random = np.random.default_rng(0)
    genes, shared = [f"G{number}" for number in range(90)], random.normal(0, 0.6, (2, 90))
    for name, size in zip(STUDIES, (40, 36, 44), strict=True):
        loadings = np.vstack([shared, random.normal(0, 0.6, (1, 90))])
        counts = random.poisson(np.exp(3 + random.normal(size=(size, 3)) @ loadings))
        table = pd.DataFrame(counts, [f"{name}_{number}" for number in range(size)], genes)
        if name == "skin":
            obs = pd.DataFrame({"age": np.arange(size), "site": ["arm", "leg"] * 22}, table.index)
            anndata.AnnData(table.astype("float32"), obs).write_h5ad(folder / "skin.h5ad")
        else:
            table.T.to_csv(folder / f"{name}.tsv", sep="\t", index_label="gene")


def sources(files):
    return {name: next(files.glob(f"{name}.*")) for name in STUDIES}


def write_stores(files, folder):
    studies = bd.prepare(
        sources(files), folder / "studies.zarr", genes_in="rows", counts=True, top_genes=80
    )
    for name, keywords in FITS.items():
        bd.fit(studies, folder / f"{name}.zarr", **keywords)


def library_answers(files, stores, work):
    """What the functions give for these stores, as (name, result)."""
    studies = bd.open_studies(stores / "studies.zarr")
    yield "open_studies", studies
    yield "like", bd.prepare([files / "lung.tsv"], None, genes_in="rows", like=studies)
    simulation = bd.simulate("small", samples=40, genes=60, shared_rank=2, specific_ranks=1)
    yield "simulate", tuple(simulation)
    ranks = {"shared_rank": 2, "specific_ranks": 1, "draws": 0}
    yield "errors", simulation.errors(bd.fit(simulation.studies, **ranks))
    yield "randomized", bd.fit(studies, solver="randomized", scale=True, seed=3, **ranks)
    train, test = bd.split(studies, 0.25, seed=1)
    yield "split", (train, test)
    yield "select_ranks", dict(bd.select_ranks(studies, max_rank=12))
    planned = bd.plan(studies, draws=10)
    yield "plan", (planned.solver, planned.output_size, planned.scratch_size)
    sizes = planned.reads, planned.tasks, planned.worker_memory, planned.driver_memory
    yield "plan's estimates are positive", [size > 0 for size in sizes]
    for name in FITS:
        for question, answer in _fit_answers(stores / f"{name}.zarr", test, files, work / name):
            yield f"{name} {question}", answer


def _fit_answers(store, test, files, work):
    work.mkdir()
    fit, new = bd.open_fit(store), test["lung/expression"].to_pandas()
    yield "open_fit", fit
    yield "sample", bd.sample(fit, genes=GENES, draws=7, seed=2)["posterior"]
    yield "sample to a store", bd.sample(store, work / "drawn.zarr", draws=2)["posterior"]
    yield "covariance", bd.covariance(fit, GENES, level=0.7)
    yield "correlation", bd.correlation(store, GENES, "G2", part="total", study="lung")
    yield "project", bd.project(fit, new, "lung")
    yield "predict", bd.predict(fit, new, None, GENES, standardize="own")
    yield "log_likelihood", bd.log_likelihood(fit, new, "lung")
    yield "evaluate", bd.evaluate(fit, test)
    for by in ("study", "factor", "gene"):
        yield f"variance_explained by {by}", bd.variance_explained(fit, by)
    yield "rotate", bd.rotate(fit)["estimates"]
    yield "top_genes", bd.top_genes(fit, 1, count=4)
    network = bd.network(fit, threshold=0.8)
    yield "network", network
    graph = networkx.read_graphml(bd.write_network(network, work / "network.graphml"))
    yield "write_network", sorted(map(sorted, graph.edges))
    yield "export", {path.name: pd.read_csv(path) for path in bd.export(fit, work / "tables")}
    cells = anndata.read_h5ad(files / "skin.h5ad")
    bd.annotate(cells, fit, study="skin")
    yield "annotate", (dict(cells.obsm), dict(cells.varm))
    figures = [
        *(bd.plot.ranks(fit), bd.plot.variance_explained(fit), bd.plot.scores(fit, "site")),
        *(bd.plot.loadings(fit, [0]), bd.plot.correlation(fit, GENES), bd.plot.network(network)),
    ]
    yield "plot", [type(figure).__name__ for figure in figures]


def command_answers(files, stores, work):
    """What the commands write for these stores, and their exit status."""
    raw = [f"{name}={path}" for name, path in sources(files).items()]
    reading, fit = ["--genes-in", "rows", "--counts"], stores / "pooled.zarr"
    commands = {
        "simulate": ["--design", "small", "--samples", "20,30", "--genes", 30, "-o", work / "a"],
        "prepare": [*raw, *reading, "--top-fraction", 0.8, "--rank-normal", "-o", work / "b"],
        "fit": [*raw, *reading, "--draws", 3, "--no-center", "--tau", 0.3, "-o", work / "c.zarr"],
        "summary": [stores / "per-study.zarr"],
        "network": [fit, "--threshold", 0.8, "-o", work / "network.gexf"],
        "export": [fit, "--rotate", "-o", work / "tables"],
        "report": [fit, "--color-by", "site", "-o", work / "command.html"],
    }
    for command, arguments in commands.items():
        yield f"status of {command}", _run(command, *arguments)
    yield "a second fit fails", _run("fit", *commands["fit"]) != 0
    yield "status of a dry run", _run("fit", stores / "studies.zarr", "--dry-run", "-o", work / "d")
    yield "simulate", bd.open_studies(work / "a")
    yield "prepare", bd.open_studies(work / "b")
    yield "fit", (bd.open_fit(work / "c.zarr"), bd.open_studies(work / "c.studies.zarr"))
    yield "network", sorted(map(sorted, networkx.read_gexf(work / "network.gexf").edges))
    yield "export", {path.name: pd.read_csv(path) for path in (work / "tables").iterdir()}
    pages = [work / "command.html", bd.report(stores / "per-study.zarr", work / "function.html")]
    yield "report", [page.read_text().lower().startswith("<!doctype html") for page in pages]


def _run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return main([str(argument) for argument in arguments])
