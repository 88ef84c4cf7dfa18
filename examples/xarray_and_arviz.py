"""Read a fit that has draws and a shared factor, with only xarray and ArviZ.

python examples/xarray_and_arviz.py fit.zarr
"""

import sys

import arviz as az
import xarray as xr

fit = xr.open_datatree(sys.argv[1], engine="zarr", consolidated=False)
genes = abs(fit["estimates/shared_loadings"].isel(shared_factor=0)).to_series().nlargest(3).index
draws = fit["posterior"].to_dataset().sel(gene=list(genes)).load()

# Unlike a loading, a covariance does not depend on how the factors are rotated.
first, second = (draws["shared_loadings"].sel(gene=gene, drop=True) for gene in genes[:2])
draws["shared_covariance"] = (first * second).sum("shared_factor")
print(az.summary(draws, kind="stats").to_string())
