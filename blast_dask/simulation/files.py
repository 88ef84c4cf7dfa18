"""Simulated studies as the files that a user would have: tables, a sample sheet and gene sets."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from blast_dask.simulation.simulate import simulate
from blast_dask.store.location import write_file

_SET_SIZE, _UNRELATED_SETS = 60, 20


@dataclass(frozen=True)
class ExampleFiles:
    studies: list[Path]
    samples: Path
    gene_sets: Path


def write_example_files(folder: Path) -> ExampleFiles:
    """The design "subsets", in which one program follows age and another a condition.

    Gene sets are named after the true programs, and say which studies have them.
    """
    studies, truth = simulate("subsets")
    random, paths, sheets = np.random.default_rng(0), [], []
    genes = np.array([f"GENE{number + 1}" for number in range(studies.sizes["gene"])])
    for number, (name, node) in enumerate(studies.children.items(), 1):
        scores = truth[name]["shared_scores"].to_numpy()
        ids = [f"S{number}-{sample + 1:03}" for sample in range(len(scores))]
        table = pd.DataFrame(8 + node["expression"].to_numpy().T, pd.Index(genes, name="gene"), ids)
        paths.append(folder / f"{name}.tsv")
        _write_if_changed(paths[-1], table.to_csv(sep="\t", float_format="%.3f"))
        blurred = scores + random.normal(size=scores.shape)
        traits = {
            "age": np.rint(55 + 7 * blurred[:, 0]).astype(int),
            "condition": np.where(blurred[:, 1] > 0, "treated", "control"),
        }
        sheets.append(pd.DataFrame({"sample": ids} | traits))
    lines = []
    for program, loadings in enumerate(truth["loadings"].to_numpy().T):
        members = np.flatnonzero(truth["score_variance"].to_numpy()[:, program]) + 1
        where = "all" if len(members) == len(paths) else "+".join(map(str, members))
        chosen = genes[np.argsort(-loadings)[:_SET_SIZE]]
        lines.append([f"Pathway {chr(ord('A') + program)} (planted in {where})", "", *chosen])
    for number in range(_UNRELATED_SETS):
        lines.append([f"Unrelated set {number + 1}", "", *random.choice(genes, _SET_SIZE, False)])
    files = ExampleFiles(paths, folder / "samples.csv", folder / "gene_sets.gmt")
    _write_if_changed(files.samples, pd.concat(sheets).to_csv(index=False))
    _write_if_changed(files.gene_sets, "".join("\t".join(line) + "\n" for line in lines))
    return files


def _write_if_changed(path: Path, text: str) -> None:
    """A file that keeps its time stamp need not be prepared again."""
    if not path.is_file() or path.read_bytes() != text.encode():
        write_file(path, text.encode())
