"""Reports in a real Chromium, which can look up no host."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait
from support.fits import WIDE, small_studies
from support.pages import AWKWARD, awkward_analysis

import blast_dask as bd


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in (
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--host-resolver-rules=MAP * ~NOTFOUND", "--window-size=1280,900"),
        f"--user-data-dir={tmp_path_factory.mktemp('profile')}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    return awkward_analysis(tmp_path_factory.mktemp("analysis"))


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(path.as_uri())
        assert self.one("body").get_attribute("data-ready"), browser.get_log("browser")

    def one(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
        return self.browser.execute_script(script, selector)

    def column(self, table, number):
        return self.texts(f"#{table} tbody td:nth-child({number})")

    def choose(self, select, text):
        Select(self.one(f"#{select}")).select_by_visible_text(text)

    def assert_quiet(self):
        """A request would be refused by the page's own policy, and leave an error in the log."""
        assert self.browser.get_log("browser") == []
        assert self.browser.execute_script("return performance.getEntriesByType('resource')") == []


@pytest.fixture
def page(browser, analysis):
    opened = Page(browser, analysis.report)
    yield opened
    opened.assert_quiet()


def test_every_chart_is_drawn_and_every_section_listed(page):
    assert len(page.texts(".chart > .plot-container")) == len(page.texts(".chart")) >= 8
    assert page.texts("nav a") == page.texts("h2")


def test_tables_sort(page, analysis):
    loadings = analysis.programs["loadings"].where(analysis.programs["lfsr"] < 0.05)
    for extreme in (loadings.min(), loadings.max()):
        page.one("#gene-table th:nth-child(3) button").click()
        shown = list(map(float, page.column("gene-table", 3)))
        assert shown[0] == pytest.approx(float(extreme), abs=0.006)
        assert shown == sorted(shown, reverse=bool(extreme > 0))
    page.one("#gene-table button[aria-label='Next page']").click()
    assert max(map(float, page.column("gene-table", 3))) <= shown[-1]


@pytest.mark.parametrize("gene", AWKWARD)
def test_a_gene_is_found_and_leads_to_its_program(page, gene):
    page.one("#gene-table input").send_keys(gene)
    assert set(page.column("gene-table", 1)) == {gene}
    strongest = max(
        zip(map(float, page.column("gene-table", 3)), page.column("gene-table", 2), strict=True)
    )[1]
    page.one(f"#gene-table a[data-component='{strongest}']").click()
    assert Select(page.one("#component")).first_selected_option.text.startswith(f"{strongest}:")
    assert any(label[:15] == gene[:15] for label in page.texts("#genes .ytick"))
    assert page.column("own-gene-sets", 1) == ["</script>"]
    assert not page.texts("main img, main i, main u")


def test_scores_are_coloured_and_drawn_as_chosen(page, analysis):
    assert sorted(page.texts("#scatter .legendtext")) == sorted(AWKWARD[:2])
    page.choose("color-by", "study")
    assert page.texts("#scatter .legendtext") == ["=1+1", "<i>b", "c"]
    Select(page.one("#up")).select_by_index(4)
    drawn = page.browser.execute_script("return document.getElementById('scatter').data[2].y")
    assert sorted(drawn) == pytest.approx(
        sorted(analysis.programs["studies/c/scores"][:, 4].values), abs=0.006
    )
    page.choose("color-by", "age")
    assert page.texts("#scatter .cbtitle") == ["age"]
    page.choose("group-by", "kind")
    assert sorted(page.texts("#groups .ytick")) == sorted(AWKWARD[:2])


def test_a_sample_is_named_on_hover(page):
    page.browser.execute_script(
        "arguments[0].scrollIntoView({block: 'center'})", page.one("#scatter")
    )
    webdriver.ActionChains(page.browser).move_to_element(page.one("#scatter .point")).perform()
    label = WebDriverWait(page.browser, 20).until(lambda _: page.texts("#scatter .hovertext"))
    assert label[0].startswith("<u>")


def test_a_narrow_window_does_not_scroll_sideways(browser, analysis):
    metrics = {"width": 380, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        Page(browser, analysis.report).assert_quiet()
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 380
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_a_fit_alone_offers_each_studys_factors(browser, tmp_path):
    page = Page(browser, bd.report(bd.fit(small_studies(**WIDE), draws=0), tmp_path / "fit.html"))
    assert len(page.texts("#component option")) == 3
    page.choose("set", "Factors of study_2 alone")
    assert len(page.texts("#component option")) == 1
    assert len(page.texts("#scatter .point")) == 70
    page.choose("matrix", "study_3")
    assert page.texts("#jic .legendtext") == ["study_1", "study_2", "study_3"]
    page.assert_quiet()


@pytest.mark.parametrize(("studies", "count"), [(60, 5), (1, 1), (2, 0)])
def test_many_studies_one_and_no_program(browser, studies, count, tmp_path):
    simulated = bd.simulate("subsets", studies=studies, samples=20, genes=200).studies.compute()
    fit = bd.fit(simulated, shared_rank=min(count, 2), specific_ranks=0, draws=0)
    page = Page(
        browser, bd.report(fit, tmp_path / "a.html", programs=bd.programs(simulated, count=count))
    )
    assert len(page.texts("#grid .ytick")) == count
    page.assert_quiet()
