"""Multi-study factor analysis (BLAST) at genome scale, on Dask, Zarr and xarray."""

import lazy_loader

# The names in __init__.pyi load on first use, so `blast-dask --help` does not wait for xarray.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
