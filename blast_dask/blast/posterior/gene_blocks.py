"""A fit's per-gene variables, which tasks read and write in blocks of genes."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, TypeAlias, TypeVar

import dask
import dask.array as da
import numpy as np

from blast_dask.blast.mathematics.conjugate import Design, Prior
from blast_dask.blast.mathematics.draws import Calibration, Drawn
from blast_dask.blast.settings import FitSettings
from blast_dask.engine.graphs.blas import single_threaded_blas
from blast_dask.engine.runs.output import Output, Write
from blast_dask.engine.sweeps.slabs import Slabs, Slicing
from blast_dask.linalg.dense import Array, joined
from blast_dask.linalg.sums import sum_of
from blast_dask.randomness.streams import GeneStreams

T = TypeVar("T")
# Variables of some genes by their path in a fit, with genes on the first axis.
Block: TypeAlias = dict[str, Array]
# Yields the variables of consecutive parts of a task's slabs, each with some sums over its genes.
Kernel: TypeAlias = Callable[[Slabs], Iterable[tuple[Block, Any]]]
SUFFICIENT = (
    "statistics/*/sum_squares",
    "statistics/*/shared_products",
    "statistics/*/specific_products",
)


@dataclass(frozen=True)
class Model(ABC):
    """The posterior of any block of genes. Studies with gaps and without each have a subclass."""

    names: Sequence[str]
    settings: FitSettings
    design: Design
    # The variances that the inflation factors come from: of the shared part, and of each study.
    inflation_variances: ClassVar[tuple[str, str]]
    # Each gene's number of values, where that is not the number of samples.
    value_counts: ClassVar[tuple[str, ...]] = ()
    # Whether many studies' estimates take less time to work out than to write in small chunks.
    has_cheap_estimates: ClassVar[bool] = False

    @abstractmethod
    def statistics_paths(self) -> list[str]:
        """What `totals` and `estimates` read."""

    @abstractmethod
    def totals(self, block: Block, start: int, genes: int) -> Any:
        """The sums that the prior needs, over a block that begins at `start` of so many genes."""

    @abstractmethod
    def estimates(self, block: Block, prior: Prior, totals: Any) -> Block:
        """The loadings and noise variances, and what intervals and draws will need."""

    @abstractmethod
    def sampler_inputs(self) -> list[str]:
        """What `draws` reads."""

    @abstractmethod
    def draws(
        self, block: Block, prior: Prior, calibration: Calibration, streams: GeneStreams
    ) -> Iterator[Drawn]:
        """Yield draws in the units of the block's ``statistics/whitening``, if it has that."""

    def genes_at_a_time(self) -> int:
        return sys.maxsize

    def genes_per_task(self) -> int:
        return sys.maxsize

    def noise_for_inflation(self, part: int, variance: Array) -> Array:
        """Return the noise that one of `inflation_variances` stands for. Part 0 is shared."""
        return variance

    def paths(self, *patterns: str) -> list[str]:
        """The patterns with each * replaced by each study's name."""
        return [
            pattern.replace("*", name)
            for pattern in patterns
            for name in (self.names if "*" in pattern else [""])
        ]

    def each(self, block: Block, pattern: str) -> list[Array]:
        return [block[path] for path in self.paths(pattern)]

    def block_of(self, by_pattern: Mapping[str, Sequence[Array]]) -> Block:
        """The inverse of `each`, for several patterns."""
        return {
            path: values
            for pattern, listed in by_pattern.items()
            for path, values in zip(self.paths(pattern), listed, strict=True)
        }


def write_by_gene(
    output: Output,
    label: str,
    kernel: Kernel,
    slicing: Slicing,
    empty: Block,
    slabs_per_task: int = 1,
) -> Any:
    """Write variables shaped like those of a block of no genes, and add up the kernel's sums."""
    for path, values in empty.items():
        shape = slicing.spans[-1].stop, *values.shape[1:]
        output.create(path, shape, values.dtype, slabs_per_task * slicing.length)
    return output.fill(label, partial(_write_parts, kernel), slicing, list(empty), slabs_per_task)


def _write_parts(kernel: Kernel, slabs: Slabs, write: Write) -> Any:
    parts, sums = zip(*kernel(slabs), strict=True)
    span = slice(slabs.spans[0].start, slabs.spans[-1].stop)
    for path in list(parts[0]):
        write(path, span, joined([part.pop(path) for part in parts]))
    return sum_of(sums)


def by_path(paths: Sequence[str], slabs: Slabs) -> Iterator[tuple[slice, Block]]:
    for span, blocks in slabs:
        yield span, dict(zip(paths, blocks, strict=True))


def in_parts(block: Block, genes: int) -> Iterator[tuple[slice, Block]]:
    """A block in parts of at most so many genes, each with its span within the block."""
    count = len(next(iter(block.values())))
    for start in range(0, count, genes):
        span = slice(start, min(start + genes, count))
        yield span, {path: values[span] for path, values in block.items()}


def over_gene_blocks(
    function: Callable[..., Any], fields: Sequence[Any], length: int, *common: Any
) -> Any:
    """Return an array over genes whose blocks are ``function(*common, *blocks of fields)``."""
    arguments: list[Any] = [each for value in common for each in (value, None)]
    for number, field in enumerate(fields):
        if field is None:
            arguments += [None, None]
            continue
        chunks = (length, *field.shape[1:])
        if isinstance(field, da.Array) and field.size:
            array = field.rechunk(chunks)
        elif field.size:
            array = da.from_array(field, chunks, name=False)
        else:
            array = da.zeros(field.shape, dtype=field.dtype, chunks=chunks)
        arguments += [array, ("i", *(f"{number}.{axis}" for axis in range(1, field.ndim)))]
    return da.blockwise(
        function, ("i",), *arguments, concatenate=True, align_arrays=False, meta=np.empty(0, object)
    )


def over_variables(
    kernel: Callable[[T, dict[str, Array]], Any], common: T, variables: dict[str, Any], length: int
) -> Any:
    """Return blocks that are ``kernel(common, variables by path)``, with `common` held once."""
    boxed = dask.delayed(partial(kernel, common), traverse=False)
    fields = list(variables.values())
    return over_gene_blocks(partial(_with_paths, tuple(variables)), fields, length, boxed)


def _with_paths(paths: Sequence[str], kernel: Callable[..., Any], *blocks: Array) -> Any:
    with single_threaded_blas():
        return kernel(dict(zip(paths, blocks, strict=True)))
