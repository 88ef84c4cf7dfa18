"""Ten times the genes, samples or draws; and two workers against one."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.floor import normals_in, run_floor
from benchmarks.harness import Bench, PeakMemory, Result, ratio, workers

_TENFOLD: dict[str, list[tuple[dict[str, Any], int]]] = {
    "genes": [({"samples": 1000, "genes": genes}, 20) for genes in (20_000, 200_000)],
    "samples": [({"studies": 4, "samples": n, "genes": 2000}, 20) for n in (10_000, 100_000)],
    "draws": [({"samples": 500, "genes": 20_000}, draws) for draws in (200, 2000)],
}


def tenfold(bench: Bench) -> Iterator[Result]:
    for name, runs in _TENFOLD.items():
        seconds = {}
        with workers(2, "1GB") as client, PeakMemory.of_workers(client) as peak:
            for size, (shape, draws) in zip(("once", "tenfold"), runs, strict=True):
                with bench.data(**shape) as studies:
                    seconds |= bench.medians(**{size: partial(bench.fit, studies, draws=draws)})
        yield ratio(name, seconds, "tenfold", "once", 12)
        yield Result(f"{name}: peak worker memory, GB", peak.bytes / 1e9, 1, "")


def speedup(bench: Bench) -> Iterator[Result]:
    genes, draws, seconds = 200_000, 20, []
    with bench.data(samples=1000, genes=genes) as studies:
        for count in (1, 2):
            floor = partial(run_floor, studies, normals_in(draws, genes, 5), bench.output, count)
            with workers(count, "1GB"):
                seconds.append(
                    bench.medians(fit=partial(bench.fit, studies, draws=draws), floor=floor)
                )
    ours, floors = (seconds[0][name] / seconds[1][name] for name in ("fit", "floor"))
    detail = f"{ours:.2f} / {floors:.2f}"
    yield Result("two workers: speed-up / the floor's", ours / floors, 0.8, detail, at_least=True)
