"""From count files to a gene network, on CellBench (Tian and others, 2019).

Fetch data/csv from github.com/LuyiTian/sc_mixology, then run

    python examples/cellbench.py sc_mixology/data/csv results
"""

import argparse
from pathlib import Path

import pandas as pd

import blast_dask as bd

STUDIES = ["sc_celseq2", *(f"sc_celseq2_5cl_p{plate}" for plate in (1, 2, 3)), "sc_dropseq"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="the folder of count and metadata files")
parser.add_argument("output", type=Path, help="a new folder for the results")
parser.add_argument("--top-genes", type=int, default=3000)
args = parser.parse_args()

files = {name: args.data / f"{name}.count.csv.gz" for name in STUDIES}
studies = bd.prepare(files, None, counts=True, top_genes=args.top_genes, genes_in="rows")
fit = bd.rotate(bd.fit(studies, args.output / "fit.zarr"))

# Cell lines were called from genotypes, and the fit never saw them.
for name in STUDIES:
    node = fit["estimates"][name]
    lines = pd.read_csv(args.data / f"{name}.metadata.csv.gz", index_col=0)["cell_line_demuxlet"]
    node.coords["cell line"] = "obs", lines.loc[node["obs"].to_numpy()].to_numpy(object)

print(bd.variance_explained(fit).to_dataframe().round(2))
print(bd.top_genes(fit, 0, count=10).to_dataframe().round(2))
bd.plot.scores(fit, "cell line").savefig(args.output / "cellbench.png", dpi=110)
bd.report(fit, args.output / "report.html", color_by="cell line")

network = bd.network(fit)
bd.write_network(network, args.output / "network.gexf")
print(network["degree"].to_series().nlargest(10))
