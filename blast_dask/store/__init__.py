"""Store formats, and safe reading and writing of Zarr."""
