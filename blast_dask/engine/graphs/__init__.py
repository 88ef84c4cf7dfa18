"""Running graphs on whichever Dask scheduler is current."""
