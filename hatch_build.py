"""Builds the compiled loops. Without a C compiler the install goes on, and NumPy stands in."""

import tempfile
from pathlib import Path
from typing import Any

from Cython.Build import cythonize
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension

# Fused multiply-adds would round otherwise than the NumPy code that each loop replaces.
# Python's own flags ask for debugging information, which lengthens every install.
FLAGS = ["-O3", "-ffp-contract=off", "-g0"]


class CompiledLoops(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        # An editable install imports from the checkout, so its modules must lie there.
        folder = Path(self.root if version == "editable" else self._scratch.name)
        for source in sorted(Path("blast_dask").rglob("*.pyx")):
            module = self._compile(source, folder)
            if module.exists() and version != "editable":
                build_data["force_include"][str(module)] = module.relative_to(folder).as_posix()
                build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, *_: Any) -> None:
        self._scratch.cleanup()

    def _compile(self, source: Path, folder: Path) -> Path:
        name = ".".join(source.with_suffix("").parts)
        given = Extension(name, [source.as_posix()], extra_compile_args=FLAGS)
        (extension,) = cythonize([given], build_dir=self._scratch.name, quiet=True)
        extension.optional = True
        command = Distribution({"ext_modules": [extension]}).get_command_obj("build_ext")
        command.build_lib, command.build_temp = str(folder), self._scratch.name
        command.ensure_finalized()
        module = Path(command.get_ext_fullpath(name))
        # One from older sources must not outlive a failed build.
        module.unlink(missing_ok=True)
        command.run()
        return module
