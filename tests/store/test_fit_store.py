import json
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from support.fits import WIDE, assert_identical, small_studies, variables_of
from zarr.storage import MemoryStore

import blast_dask as bd
from blast_dask.store.fits import FIT_SCHEMA, VARIABLES


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("written") / "fit.zarr"
    obs = {"line": ("obs", ["é", "nan"] * 25), "age": ("obs", np.arange(50))}
    first, *others = small_studies(**WIDE)
    bd.fit([xr.DataArray(first, obs, ("obs", "gene")), *others], path, draws=40)
    return path


@pytest.fixture
def path(written, tmp_path):
    return shutil.copytree(written, tmp_path / "fit.zarr")


def test_the_layout(written):
    fit = bd.open_fit(written)
    assert set(fit.children) == {"estimates", "posterior", "diagnostics", "statistics"}
    assert (fit.attrs["format"], fit.attrs["format_version"]) == ("blast-dask-fit", 1)
    assert fit.attrs["settings"]["specific_ranks"] == {"study_1": 2, "study_2": 1, "study_3": 2}
    assert {"blast-dask", "dask", "zarr"} <= set(fit.attrs["versions"])
    draws = fit["posterior/study_2/specific_loadings"]
    assert draws.sizes == {"chain": 1, "draw": 40, "gene": 700, "specific_factor": 1}
    assert draws.dtype == np.float32
    assert [len(chunks) > 1 for chunks in draws.chunks] == [False, False, True, False]


def test_every_declared_variable_is_written_by_some_fit_and_documented(request):
    written = set()
    for keywords in ({"calibration": "mean", "whiten": True}, {"noise": "per-study"}):
        fit = bd.fit(small_studies(**WIDE), draws=1, **keywords)
        written |= {FIT_SCHEMA.declared(path[1:]) for path in variables_of(fit)}
    assert written == set(VARIABLES.values())
    manual = (request.config.rootpath / "docs" / "stores.md").read_text()
    assert [path for path in VARIABLES if f"`{path.replace('*', '<study>')}`" not in manual] == []


def test_plain_xarray_reads_the_same_without_this_package_or_a_warning(written):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_datatree(written, engine="zarr", consolidated=False).load()
    assert_identical(plain, bd.open_fit(written))
    assert list(plain["estimates/study_1/shared_scores"]["line"].values[:2]) == ["é", "nan"]
    script = (
        "import sys, xarray; xarray.open_datatree(sys.argv[1], engine='zarr', consolidated=False)"
        ".load(); assert 'blast_dask' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, written], check=True)


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")
@pytest.mark.parametrize("group", ["posterior", "posterior/study_1"])
@pytest.mark.slow
def test_arviz_summarises_a_selection(written, group):
    import arviz

    plain = xr.open_datatree(written, engine="zarr", consolidated=False)
    draws = plain[group].to_dataset().sel(gene=["3", "7"]).load()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = arviz.summary(draws, round_to="none")
    name = "noise_variance[7]" if group == "posterior" else "specific_loadings[7, 1]"
    expected = draws[name.split("[")[0]].sel(gene="7").mean(("chain", "draw")).values.ravel()[-1]
    assert table.loc[name, "mean"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_fit_in_memory_saved_by_xarray_opens(tmp_path):
    fit = bd.fit(small_studies(**WIDE), draws=0)
    fit.to_zarr(tmp_path / "saved.zarr", consolidated=False)
    assert_identical(bd.sample(tmp_path / "saved.zarr", draws=2), bd.sample(fit, draws=2))


def test_a_store_object(written):
    store = MemoryStore()
    bd.fit(small_studies(**WIDE), store, draws=40)
    assert_identical(bd.open_fit(store), bd.open_fit(written))


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize(
    "harm",
    [lambda file: file.unlink(), lambda file: file.write_bytes(file.read_bytes()[:-9]), flip_a_bit],
    ids=["lost", "cut short", "flipped"],
)
@pytest.mark.parametrize(
    "chunk",
    [
        "posterior/shared_loadings/c/0/0/1/0",
        "estimates/study_1/center/c/0",
        "statistics/gene_index/c/0",
        "diagnostics/jic/c/0/0",
        "gene/c/0",
    ],
)
def test_a_harmed_chunk_is_an_error(path, harm, chunk):
    harm(path / chunk)
    with pytest.raises(bd.StoreError, match=f"damaged at {chunk.split('/c/')[0]}.*Restore"):
        bd.open_fit(path).load()


def test_a_harmed_chunk_stops_sample_and_fit(path, tmp_path):
    (path / "estimates/noise_variance/c/0").unlink()
    with pytest.raises(bd.StoreError, match="chunk is lost"):
        bd.sample(path, draws=2)
    bd.simulate("small", tmp_path / "studies.zarr")
    flip_a_bit(tmp_path / "studies.zarr/study_2/expression/c/0/0")
    with pytest.raises(bd.StoreError, match="study_2/expression.*checksum"):
        bd.fit(tmp_path / "studies.zarr")


def test_a_lost_array_is_an_error(path):
    shutil.rmtree(path / "posterior/study_3")
    with pytest.raises(bd.StoreError, match="damaged at posterior/study_3"):
        bd.open_fit(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 9}, "format version 9, newer.*Upgrade"),
        ({"complete": False}, "unfinished.*run the same command again"),
        ({"format": "other"}, "not a fit written by blast-dask"),
        ({"format": "blast-dask-studies"}, "is a studies store, not a fit"),
    ],
)
def test_stores_that_cannot_be_opened(path, change, message):
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"] |= change
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(bd.StoreError, match=message):
        bd.open_fit(path)
