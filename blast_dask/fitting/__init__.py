"""Dask graphs that apply the model to data of any size."""
