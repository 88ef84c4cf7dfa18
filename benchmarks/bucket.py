"""``python -m benchmarks.bucket``: a small fit on a local S3 server that answers 30 ms late."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import blast_dask as bd
from tests.support.buckets import s3_server

DELAY = 0.03


def seconds(function: str, *arguments: str) -> float:
    started = time.perf_counter()
    getattr(bd, function)(*arguments)
    return time.perf_counter() - started


def main() -> None:
    # The server is Python too, so the client gets a process of its own.
    with s3_server() as server, ProcessPoolExecutor(1, get_context("spawn")) as client:
        bucket = server.new_bucket()
        studies, fit = f"{bucket}/studies", f"{bucket}/fit"
        client.submit(seconds, "simulate", "small", studies).result()
        client.submit(seconds, "fit", studies).result()
        server.delay = DELAY
        for call in (("fit", studies, fit), ("open_fit", fit)):
            with server.counting() as requests:
                taken = client.submit(seconds, *call).result()
            print(f"{call[0]}: {len(requests)} requests, {taken:.2f} s, {taken / DELAY:.0f} delays")


if __name__ == "__main__":
    main()
