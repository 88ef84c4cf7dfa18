"""Reading a report without a browser, and studies whose names try to be markup."""

import base64
import html
import json
import re

import numpy as np
import pandas as pd

import blast_dask as bd
from support.mixtures import mixed_cells

AWKWARD = ["</script>", "=1+1", "<img src=x onerror=alert(1)>", "<b>a</b> &lt; %{x}"]
# Only one study has this gene, so the analysis leaves it out.
LEFT_OUT = "LONELY1"


def data_of(path):
    text = path.read_text()
    return json.loads(re.search(r'type="application/json">(.*?)</script>', text, re.DOTALL)[1])


def table_of(data, name):
    return pd.DataFrame(data[name]["rows"], columns=data[name]["keys"])


def genes_of(data, component, kind=0):
    """The loadings and lfsr that the page lists, by gene."""
    packed = data["sets"][kind]["genes"][component]

    def unpacked(name, dtype):
        return np.frombuffer(base64.b64decode(packed[name]), dtype)

    positions = unpacked("positions", f"<u{data['genes']['position_bytes']}")
    table = pd.DataFrame(index=np.array(data["genes"]["labels"], object)[positions])
    table["loading"] = unpacked("loadings", "<i2") * packed["loading_step"]
    if packed["rates"] is not None:
        table["lfsr"] = 10 ** -(unpacked("rates", "<u2") / packed["rate_steps"])
    return table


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
        traits |= {"days": np.exp(5 - scores[:, 2]), "died": np.arange(60) % 3 > 0}
        sheets.append(pd.DataFrame({"id": tables[name].index} | traits))
    tables["c"][LEFT_OUT] = np.sin(range(60))
    gene_sets = {AWKWARD[0]: first.nlargest(30).rename(names).index}
    return bd.analyze(
        tables,
        folder,
        samples=pd.concat(sheets),
        traits=["kind", "age"],
        survival=("days", "died"),
        gene_sets=gene_sets,
        genes_in="columns",
    )


def analysis_of_cells(folder):
    """Three donors' cells of four types, with an embedding on which type 0 lies to the left."""
    cells = mixed_cells()
    kind = cells.obs.pop("kind")
    cells.obs["type"], cells.obs["run"] = (
        kind.map("type {}".format),
        cells.obs["run"].map("r{}".format),
    )
    cells.obs["UMAP_1"], cells.obs["UMAP_2"] = (
        kind + np.linspace(0, 0.5, len(kind)),
        np.sin(range(len(kind))),
    )
    return bd.analyze(
        cells,
        folder,
        cells=True,
        group_by="donor",
        traits="run",
        within="type",
        unit="donor",
        adjust="donor",
    )
