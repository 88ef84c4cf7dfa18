import inspect
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support.fits import WIDE, assert_identical, loadings_of, ranks_of, small_studies, worst_error

import blast_dask as bd
from blast_dask.cli import main
from blast_dask.cli.main import build_parser


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return command


@pytest.fixture
def tables(tmp_path):
    for name, y in zip("abc", small_studies(**WIDE), strict=True):
        frame = pd.DataFrame(y).add_prefix("gene").rename(index=lambda i, name=name: f"{name}{i}")
        frame.to_csv(tmp_path / f"{name}.tsv", sep="\t")
    return ["a.tsv", "b.tsv", "c.tsv"]


def test_simulate_fit_and_summary(run):
    assert (
        "2 studies, 500 samples, 200 genes"
        in run("simulate", "--design", "small", "--samples", "200,300", "-o", "s.zarr").out
    )
    options = [
        "--shared-rank",
        5,
        "--specific-ranks",
        "4,3",
        "--no-center",
        "--draws",
        4,
        "--seed",
        2,
    ]
    printed = run("fit", "s.zarr", "-o", "fit.zarr", *options)
    assert printed.err == ""
    expected = bd.fit("s.zarr", shared_rank=5, specific_ranks=[4, 3], center=False, draws=4, seed=2)
    assert_identical(bd.open_fit("fit.zarr"), expected)
    summary = run("summary", "fit.zarr").out
    assert summary in printed.out
    assert "Shared rank: 5" in summary
    assert summary.split()[-3:] == ["study_2", "300", "3"]
    assert "study_1      200" in run("summary", "s.zarr").out


def test_every_keyword_of_fit_has_an_option():
    options = vars(build_parser().parse_args(["fit", "a", "-o", "b"]))
    assert set(inspect.signature(bd.fit).parameters) - set(options) == {
        "studies",
        "store",
        "progress",
    }


def test_raw_files_are_prepared_once_and_again_when_they_change(run, tables, tmp_path):
    assert "700 in common" in run("fit", *tables, "-o", "fit.zarr", "--draws", 0).out
    first = bd.open_studies("fit.studies.zarr").attrs["id"]
    run("fit", *tables, "-o", "fit.zarr", "--draws", 2, "--overwrite")
    assert bd.open_studies("fit.studies.zarr").attrs["id"] == first
    lines = (tmp_path / "b.tsv").read_text().splitlines(keepends=True)
    (tmp_path / "b.tsv").write_text("".join(lines[:-1]))
    assert "already exists" in run("fit", *tables, "-o", "fit.zarr", status=1).err
    assert bd.open_studies("fit.studies.zarr").attrs["id"] == first
    assert "179 samples" in run("fit", *tables, "-o", "fit.zarr", "--draws", 0, "--overwrite").out


def test_a_dry_run_prints_the_plan_and_leaves_nothing(run, tables, tmp_path):
    printed = run("fit", *tables, "-o", "fit.zarr", "--dry-run").out
    assert all(word in printed for word in ("solver", "reads", "tasks", "worker memory", "output"))
    assert sorted(path.name for path in tmp_path.iterdir()) == tables


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.tsv", "-o", "x"], "no file at 'absent.tsv'"),
        (["fit", "s.studies.zarr", "-o", "x", "--counts"], "already prepared, so --counts"),
        (["fit", "s.studies.zarr", "-o", "x", "--shared-rank", 400], "factors at most"),
        (["fit", "s.studies.zarr", "-o", "x", "--memory-limit", "1GB"], "Add --workers"),
        (
            ["fit", "s.studies.zarr", "-o", "x", "--workers", 1, "--memory-limit", "lots"],
            "such as 2GB",
        ),
        (["fit", "s.studies.zarr", "-o", "x", "--select-ranks", "--tau", 0.3], "chooses the ranks"),
        (["fit", "a.tsv", "b.tsv", "-o", "s.zarr"], "a store of your own"),
        (["summary", "absent.zarr"], "no store at absent.zarr"),
    ],
)
def test_errors_are_one_line(run, tables, arguments, message):
    bd.simulate("small", "s.studies.zarr")
    error = run(*arguments, status=1).err
    assert message in error
    assert error.count("\n") == 1


def test_help_and_import_load_nothing_heavy():
    script = (
        "import sys; from blast_dask.cli.main import build_parser; build_parser().format_help();"
        "print(sorted({'numpy', 'dask', 'xarray', 'zarr', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_progress_shows_only_when_asked_or_on_a_terminal(capsys, monkeypatch):
    from blast_dask.engine.graphs import execution

    eager = execution.tqdm
    monkeypatch.setattr(execution, "tqdm", lambda **options: eager(**options | {"delay": 0}))
    bd.fit(small_studies(**WIDE), draws=2)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    bd.fit(small_studies(**WIDE), draws=2)
    assert "Sampling" in capsys.readouterr().err


def test_progress_on_a_cluster(client, capsys):
    expected = bd.fit(small_studies(**WIDE), draws=2, progress=False)
    assert_identical(bd.fit(small_studies(**WIDE), draws=2, progress=True), expected)


@pytest.mark.slow
def test_cellbench_by_both_solvers_separates_the_cell_lines(run, shared):
    files = sorted((shared / "data/cellbench").glob("*.tsv.gz"))
    # The paper's rule stops at a gap in the spectrum, which the randomized solver needs.
    options = ["--tau", 0.2, "--draws", 5]
    run("fit", *files, "--top-genes", 3000, *options, "-o", "fit.zarr")
    randomized = ["--solver", "randomized", "--workers", 2]
    run("fit", "fit.studies.zarr", *options, *randomized, "-o", "other.zarr")
    fit, other = bd.open_fit("fit.zarr"), bd.open_fit("other.zarr")
    assert ranks_of(fit) == ranks_of(other)
    assert worst_error(other, loadings_of(fit)) < 1e-3
    lines = pd.read_csv(shared / "data/cellbench/meta/samples.tsv", sep="\t", index_col=[1, 0])
    scores = pd.concat(
        {s: fit["estimates"][s]["shared_scores"].to_pandas() for s in fit.attrs["studies"]}
    )
    line = lines["cell_line_demuxlet"].reindex(scores.index)
    common = line.isin(["H1975", "H2228", "HCC827"])
    centroids = scores[common].groupby(line[common]).mean()
    distances = np.linalg.norm(scores[common].values[:, None] - centroids.values, axis=2)
    right = line[common] == centroids.index[distances.argmin(1)]
    assert right.groupby(level=0).mean().min() > 0.95


@pytest.mark.slow
def test_ovarian_reports_its_matching_and_what_was_chosen(run, shared):
    files = sorted((shared / "data/ovarian").glob("*.tsv.gz"))
    printed = run("fit", *files, "--draws", 5, "-o", "fit.zarr")
    assert "1,620 in common" in printed.out
    assert "missing values" in printed.out
    assert bd.open_fit("fit.zarr").attrs["settings"]["shared_rank"] >= 10
    assert "predicts held-out samples best" in " ".join(run("summary", "fit.zarr").out.split())


def test_a_disk_that_is_too_full_is_worth_another_try(tmp_path, monkeypatch, capsys):
    bd.simulate("small", tmp_path / "s", samples=30, genes=40)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=10))
    assert main(["fit", str(tmp_path / "s"), "-o", str(tmp_path / "fit")]) == 75
    assert "10 B free" in capsys.readouterr().err
