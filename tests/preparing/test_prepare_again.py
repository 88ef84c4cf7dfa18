"""Reading in pieces, going on after an interruption, and knowing when inputs have changed."""

import gzip
import http.server
import threading
from functools import partial

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
from support.faults import interrupted, stages_run
from support.sizes import set_sizes

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.preparing.readers import large_text
from blast_dask.preparing.reuse import prepare_if_changed


def table(seed, samples=6):
    values = np.random.default_rng(seed).uniform(1, 9, (60, samples)).round(4)
    genes = pd.Index([f"g{at}" for at in range(60)], name="gene")
    return pd.DataFrame(values, genes, [f"s{seed}_{at}" for at in range(samples)])


def assert_holds(study, by_gene):
    assert list(study["gene"].values) == list(by_gene.index)
    np.testing.assert_allclose(study["expression"], by_gene.T, rtol=1e-6)


TEXT = table(0).to_csv()
PIECEWISE = {
    "plain": TEXT,
    "gzip": gzip.compress(TEXT.encode()),
    "windows": ("\ufeff# a note\n" + TEXT).replace("\n", "\r\n"),
    "quoted, with no last line end": table(0).to_csv(quoting=2).rstrip(),
    "geo": f"!series_matrix_table_begin\n{TEXT}!series_matrix_table_end\n" + "x,1\n" * 200,
    "line breaks in cells": table(0).assign(note=["a\n" * 9 + "b"] * 9 + ["c"] * 51).to_csv(),
    "european": table(0).to_csv(sep=";", decimal=","),
    "odd rows": TEXT.replace("g20,", "# 1,2,3,4,5,6,7\n g20 ,").replace("g40,", ",,,,,,\n\ng40,"),
    "old mac": TEXT.replace("\n", "\r"),
}


@pytest.mark.parametrize("kind", PIECEWISE)
def test_a_table_in_pieces_is_the_same_table(tmp_path, monkeypatch, kind):
    set_sizes(monkeypatch, text_piece_bytes=300)
    if kind not in ("line breaks in cells", "old mac"):
        monkeypatch.delattr(large_text, "read_text")
    content = PIECEWISE[kind]
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    with dask.config.set(num_workers=2):
        assert_holds(bd.prepare(tmp_path / "a.csv", tmp_path / "s.zarr")["a"], table(0))


def test_a_fault_in_a_piece_has_its_line_number(tmp_path, monkeypatch):
    set_sizes(monkeypatch, text_piece_bytes=300)
    (tmp_path / "a.csv").write_text(TEXT.replace("g50,", "g50,x"))
    with pytest.raises(bd.BlastError, match="line 52, column 's0_0'"):
        bd.prepare(tmp_path / "a.csv", None)


@pytest.fixture
def files(tmp_path):
    for seed, name in enumerate("abc"):
        table(seed).to_csv(tmp_path / f"{name}.csv")
    with dask.config.set(scheduler="synchronous"):
        yield [tmp_path / f"{name}.csv" for name in "abc"]


def interrupt(stage, files, store):
    """After two of the stage's three tasks."""
    interrupted(stage, lambda: bd.prepare(files, store), task=3)


@pytest.mark.parametrize("stage", ["Reading", "Checking", "Writing"])
def test_finished_work_is_not_done_again(tmp_path, files, stage):
    interrupt(stage, files, tmp_path / "s.zarr")
    with stages_run() as tasks:
        tree = bd.prepare(files, tmp_path / "s.zarr")
    assert (tasks[stage], tasks[f"{stage} (done before)"]) == (3, 2)
    assert tree.compute().equals(bd.prepare(files, None))
    assert not (tmp_path / "s.zarr/_work").exists()


def test_only_what_has_changed_is_read_again(tmp_path, files):
    interrupt("Writing", files, tmp_path / "s.zarr")
    table(7).to_csv(files[1])
    with stages_run() as tasks:
        tree = bd.prepare(files[1:], tmp_path / "s.zarr")
    assert (tasks["Reading"], tasks["Reading (done before)"]) == (2, 1)
    assert_holds(tree["b"], table(7))
    assert_holds(tree["c"], table(2))
    assert not (tmp_path / "s.zarr/a").exists()


def test_work_that_a_crash_has_zeroed_is_done_again(tmp_path, files):
    interrupt("Writing", files, tmp_path / "s.zarr")
    tiles = [p for p in (tmp_path / "s.zarr/_work").glob("*/scratch/*") if len(p.name) == 32]
    assert tiles
    for tile in tiles:
        tile.write_bytes(bytes(tile.stat().st_size))
    assert bd.prepare(files, tmp_path / "s.zarr").compute().equals(bd.prepare(files, None))


def test_a_changed_file_sheet_or_gene_table_is_noticed(tmp_path, files):
    sheet, names = tmp_path / "sheet.csv", {"g0": "MYC"}
    pd.DataFrame({"age": 50}, table(0).columns).to_csv(sheet)

    def run(**keywords):
        options = {"samples": sheet, "gene_names": names, **keywords}
        return prepare_if_changed(files[:1], tmp_path / "s.zarr", **options)

    assert run().attrs["id"] == run().attrs["id"]
    sheet.write_text(sheet.read_text().replace("50", "60"))
    assert set(run()["a"]["age"].values) == {60}
    names["g0"] = "EGFR"
    assert run()["gene"].values[0] == "EGFR"
    (table(0) + 1).round(4).to_csv(files[0])
    np.testing.assert_allclose(run()["a"]["expression"], table(0).T + 1, rtol=1e-6)
    assert run(top_genes=5).sizes["gene"] == 5


class Unmarked(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def test_files_without_a_version_mark_are_prepared_again(tmp_path, files):
    pytest.importorskip("aiohttp")
    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(Unmarked, directory=tmp_path)
    )
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    urls = [f"http://127.0.0.1:{server.server_port}/{name}.csv" for name in "ab"]
    options = ["--shared-rank", "1", "--specific-ranks", "0", "--draws", "0", "--overwrite"]
    try:
        for values in (table(0), table(0).iloc[:, ::-1]):
            values.to_csv(files[0])
            assert main(["fit", *urls, *options, "-o", str(tmp_path / "fit.zarr")]) == 0
            assert_holds(bd.open_studies(tmp_path / "fit.studies.zarr")["a"], values)
    finally:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize("name", ["a[1]", "a?", "a*"])
def test_a_path_is_never_a_pattern(tmp_path, name):
    system, root = fsspec.filesystem("memory"), f"/{tmp_path.name}"
    for folder, count in (("a1", 1), (name, 2)):
        with system.open(f"{root}/{folder}/{name}.txt", "wb") as file:
            file.write(b"x\t%d\ny\t5\n" % count)
    tree = prepare_if_changed(f"memory://{root}/{name}", tmp_path / "s.zarr")
    assert list(tree[name]["obs"].values) == [name]
    np.testing.assert_array_equal(tree[name]["expression"], [[2, 5]])
