"""What a report holds. tests/deploy/test_browser.py tries it in a browser."""

import numpy as np
import pandas as pd
import pytest
from support.fits import WIDE, small_studies
from support.pages import AWKWARD, awkward_analysis, data_of, prose_of

import blast_dask as bd
from blast_dask.cli import main


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    return awkward_analysis(tmp_path_factory.mktemp("analysis"))


def test_the_page_holds_the_programs_own_numbers(analysis):
    data, found = data_of(analysis.report), analysis.programs
    status = np.array(["active", "unsure", "absent"])[data["grid"]["status"]]
    np.testing.assert_array_equal(status.T, found["status"])
    np.testing.assert_allclose(np.transpose(data["grid"]["activity"]), found["activity"], rtol=0.05)
    (programs,) = data["sets"]
    scores = pd.concat(node["scores"].to_pandas() for node in found["studies"].children.values())
    np.testing.assert_allclose(
        programs["scores"], scores.loc[programs["sample_names"]].T, atol=0.006
    )
    loadings, rows = found["loadings"].to_pandas(), programs["genes"]["rows"]
    assert len(rows) == (found["lfsr"] < 0.05).sum()
    np.testing.assert_allclose([r[2] for r in rows], [loadings.at[r[0], r[1]] for r in rows], 0.006)
    shares = bd.variance_explained(analysis.fit, basis="observed")
    np.testing.assert_allclose(data["fit"]["variance"]["noise"], shares["noise"], atol=1e-3)


def test_the_summary_names_what_was_planted(analysis):
    found = prose_of(analysis.report, "found")
    assert "4 programs are active in all 3 studies" in found
    assert "1 program is active in <i>b only" in found
    assert "1 program goes with kind" in found
    assert "rises with age" in found or "falls with age" in found


def test_names_stay_text(analysis):
    page = analysis.report.read_text()
    before_the_library = page[: page.index("<script>")]
    assert before_the_library.count("</script>") == 1
    assert not any(tag in before_the_library for tag in ("<img", "<i>", "<u>"))
    assert set(AWKWARD) <= {row[0] for row in data_of(analysis.report)["sets"][0]["genes"]["rows"]}
    for path in (analysis.report.parent / "tables").iterdir():
        cells = pd.read_csv(path, header=None, dtype=str).stack()
        assert not cells.str.startswith("=").any(), path.name
    assert "'=1+1" in (analysis.report.parent / "tables/associations.csv").read_text()


def test_a_fit_alone_shows_its_specific_factors_and_the_ranks_used(tmp_path):
    fit = bd.fit(small_studies(**WIDE), specific_ranks=[1, 0, 4], shared_rank=None, draws=0)
    data = data_of(bd.report(fit, tmp_path / "fit.html"))
    assert [(each["title"], len(each["numbers"])) for each in data["sets"]] == [
        ("Shared factors", 3),
        ("Factors of study_1 alone", 1),
        ("Factors of study_3 alone", 4),
    ]
    ranks = data["fit"]["ranks"]
    assert ranks["used"] == [4, 3, 7]
    assert [1 + np.nanargmin(np.array(curve, float)) for curve in ranks["curves"]] == [5, 4, 5]


def test_the_command_takes_programs_gene_sets_and_traits(analysis, tmp_path, capsys):
    folder, page = analysis.report.parent, tmp_path / "page.html"
    genes = analysis.programs["loadings"].to_pandas()[1].nlargest(30).index
    (tmp_path / "sets.gmt").write_text("\t".join(["mine", "", *genes]))
    asked = ["--gene-sets", str(tmp_path / "sets.gmt"), "--traits", "age", "-o", str(page)]
    assert main(["report", str(folder / "fit.zarr"), *asked]) == 1
    assert "Pass programs too" in capsys.readouterr().err
    assert main(["report", str(folder / "programs.zarr"), *asked]) == 0
    data = data_of(page)
    assert data["gene_sets"]["rows"][0][:3] == [1, "mine", "rise"]
    assert {row[1] for row in data["traits"]["rows"]} == {"age"}
    assert data["fit"] is None


def test_what_cannot_be_reported(analysis, tmp_path):
    other = bd.fit(small_studies(**WIDE), draws=0)
    with pytest.raises(bd.BlastError, match="different studies"):
        bd.report(other, tmp_path / "a.html", programs=analysis.programs)
    with pytest.raises(bd.BlastError, match="no metadata 'sex'"):
        bd.report(analysis.programs, tmp_path / "a.html", color_by="sex")
    with pytest.raises(bd.BlastError, match="exists"):
        bd.report(other, analysis.report)


def test_no_program_at_all(tmp_path):
    found = bd.programs(small_studies(**WIDE), count=0)
    assert "No program stands" in prose_of(bd.report(found, tmp_path / "a.html"), "found")


@pytest.mark.slow
@pytest.mark.parametrize(("studies", "samples"), [(1000, 12), (4, 250_000)])
def test_the_page_stays_small(studies, samples, tmp_path):
    sizes = {"studies": studies, "samples": samples, "genes": 2000 if samples < 100 else 150}
    simulated = bd.simulate("strong", tmp_path / "s", **sizes, shared_rank=50, specific_ranks=0)
    found = bd.programs(simulated.studies, count=50)
    random = np.random.default_rng(0)
    for node in found["studies"].children.values():
        node.coords["age"] = "obs", random.normal(size=samples)
        node.coords["kind"] = "obs", random.choice(np.array(list("abc"), object), samples)
    fit = bd.fit(
        simulated.studies,
        shared_rank=5,
        specific_ranks=1,
        draws=0,
        solver="exact" if studies < 9 else "auto",
    )
    page = bd.report(fit, tmp_path / "a.html", programs=found, traits=["age", "kind"])
    assert page.stat().st_size < 15e6
    assert len(data_of(page)["sets"][0]["sample_names"]) == 5000
