"""The compiled loops. Everything else about the package is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            ".".join(source.with_suffix("").parts),
            [source.as_posix()],
            # Fused multiply-adds would round otherwise than the NumPy code that each loop replaces.
            extra_compile_args=["-O3", "-ffp-contract=off"],
            # Without a C compiler the install goes on, and that NumPy code is used.
            optional=True,
        )
        for source in sorted(Path("blast_dask").rglob("*.pyx"))
    ]
)
