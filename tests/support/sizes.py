from blast_dask.sizes import SIZES


def set_sizes(monkeypatch, **sizes):
    """For this test, and in this process only."""
    for name, size in sizes.items():
        monkeypatch.setattr(SIZES, name, size)
