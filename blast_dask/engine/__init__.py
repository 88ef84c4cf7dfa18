"""What every method runs on: Dask graphs, sweeps over the data, and runs that can resume."""
