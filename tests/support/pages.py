"""Reading a report without a browser, and studies whose names try to be markup."""

import html
import json
import re

import numpy as np
import pandas as pd

import blast_dask as bd

AWKWARD = ["</script>", "=1+1", "<img src=x onerror=alert(1)>", "<b>a</b> &lt; %{x}"]


def data_of(path):
    text = path.read_text()
    return json.loads(re.search(r'type="application/json">(.*?)</script>', text, re.DOTALL)[1])


def prose_of(path, section):
    text = re.search(rf'<section id="{section}">(.*?)</section>', path.read_text(), re.DOTALL)[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", text)).split())


def awkward_analysis(folder):
    """Genes, samples, a study, a trait's levels and a gene set all have the awkward names."""
    studies, truth = bd.simulate("subsets", studies=3, samples=60, genes=500)
    first = truth["loadings"].to_pandas()[0]
    names = dict(zip(first.nlargest(len(AWKWARD)).index, AWKWARD, strict=True))
    tables, sheets = {}, []
    for name, (simulated, node) in zip(
        ["=1+1", "<i>b", "c"], studies.children.items(), strict=True
    ):
        table = node["expression"].to_pandas().rename(columns=names)
        tables[name] = table.set_axis([f"<u>{name}-{number}" for number in range(60)])
        scores = truth[simulated]["shared_scores"].to_numpy()
        traits = {"kind": np.where(scores[:, 0] > 0, *AWKWARD[:2]), "age": 50 + 9 * scores[:, 1]}
        sheets.append(pd.DataFrame({"id": tables[name].index} | traits))
    gene_sets = {AWKWARD[0]: first.nlargest(30).rename(names).index}
    return bd.analyze(
        tables,
        folder,
        samples=pd.concat(sheets),
        traits=["kind", "age"],
        gene_sets=gene_sets,
        genes_in="columns",
    )
