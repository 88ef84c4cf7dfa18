"""Reports in a real Chromium and Firefox, which can look up no host."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select, WebDriverWait
from support.fits import WIDE, small_studies
from support.mixtures import by_type, mixed_cells
from support.pages import AWKWARD, LEFT_OUT, analysis_of_cells, awkward_analysis

import blast_dask as bd
from blast_dask.gene_programs.recurrence import recurs
from blast_dask.reporting.contents import Contents
from blast_dask.reporting.page import write_report

# No look-up of any host, and none of the services that Firefox starts by itself.
FIREFOX = {
    "browser.dom.window.dump.enabled": True,
    "network.dns.disabled": True,
    "services.settings.server": "data:,#remote-settings-dummy/v1",
    "browser.region.network.url": "",
    "browser.startup.homepage_override.mstone": "ignore",
} | dict.fromkeys(
    [
        *("app.normandy.enabled", "app.update.auto", "browser.newtabpage.enabled"),
        *("browser.safebrowsing.malware.enabled", "browser.safebrowsing.phishing.enabled"),
        *("datareporting.healthreport.uploadEnabled", "datareporting.policy.dataSubmissionEnabled"),
        *(
            "dom.push.connection.enabled",
            "extensions.update.enabled",
            "media.gmp-manager.updateEnabled",
        ),
        *("network.captive-portal-service.enabled", "network.connectivity-service.enabled"),
    ],
    False,
)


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
    def __init__(self, browser, path, address=""):
        self.browser = browser
        browser.get("about:blank")
        browser.get(path.as_uri() + address)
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

    def chosen(self, select):
        return Select(self.one(f"#{select}")).first_selected_option.text

    def look_up(self, text):
        self.one("#gene-table input").send_keys(Keys.CONTROL, "a", Keys.NULL, text)
        return self.column("gene-table", 1), " ".join(self.texts("#gene-table .note"))

    def chart(self, name, part):
        return self.browser.execute_script(f"return document.getElementById('{name}').{part}")

    def until(self, condition):
        return WebDriverWait(self.browser, 60, 0.1).until(lambda _: condition())

    def download(self, button, folder):
        folder.mkdir()
        wanted = {"behavior": "allow", "downloadPath": str(folder)}
        self.browser.execute_cdp_cmd("Browser.setDownloadBehavior", wanted)
        button.click()
        return self.until(lambda: [*folder.glob("*.csv"), *folder.glob("*.??g")])[0]

    def save_button(self, chart, text):
        path = f"//figure[.//*[@id='{chart}']]//button[.='{text}']"
        return self.browser.find_element(By.XPATH, path)

    def is_at(self, section):
        script = "return arguments[0].getBoundingClientRect().top"
        return abs(self.browser.execute_script(script, self.one(f"#{section}"))) < 5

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
        page.one("#gene-table th:nth-child(4) button").click()
        shown = list(map(float, page.column("gene-table", 4)))
        assert shown[0] == pytest.approx(float(extreme), abs=0.006)
        assert shown == sorted(shown, reverse=bool(extreme > 0))
    page.one("#gene-table button[aria-label='Next page']").click()
    assert max(map(float, page.column("gene-table", 4))) <= shown[-1]


def test_a_gene_is_found_and_leads_to_its_program(page):
    for gene in AWKWARD:
        assert set(page.look_up(gene)[0]) == {gene}
        page.one("#gene-table td a").click()
        assert page.chosen("component") == page.column("gene-table", 2)[0].replace(" ", ": ", 1)
        assert any(label[:15] == gene[:15] for label in page.texts("#genes .ytick"))
        assert page.column("gene-sets", 1) == ["</script>"]
    assert not page.texts("main img, main i, main u")


def test_the_look_up_tells_the_truth(page, analysis):
    sure = (analysis.programs["lfsr"] < 0.05).to_pandas()
    members = sure.index[sure.any(axis=1)].difference(AWKWARD)
    idle = sure.index[~sure.any(axis=1)][-1]
    weakest = analysis.programs["loadings"].to_pandas()[0][sure[0]].abs().idxmin()
    genes, note = page.look_up(f"{weakest.upper()}, {idle} nonesuch;{LEFT_OUT} {members[0]}")
    assert genes == [gene for gene in (weakest, members[0]) for _ in range(sure.loc[gene].sum())]
    assert f"not a sure gene of any program: {idle}." in note
    assert f"left out before the analysis: {LEFT_OUT}." in note
    assert "no such label: nonesuch." in note
    short = next(gene for gene in members if members.str.startswith(gene).sum() > 1)
    genes, _ = page.look_up(short)
    assert genes[0] == short != genes[-1]
    other = sure.loc[short].idxmin()
    Select(page.one("#gene-table-of")).select_by_value(f"program-{other}")
    assert f"not a sure gene of program {other}: {short}." in page.look_up(short)[1]


def test_links_back_and_reload(page, browser):
    first = page.chosen("component")
    for number in (3, 5):
        page.one(f"#programs a[href='#program-{number}']").click()
        assert browser.current_url.endswith(f"#program-{number}")
        assert page.chosen("component").startswith(f"{number}:")
        assert page.is_at("explorer")
    page.choose("group-by", "age")
    assert browser.current_url.endswith("#program-5?group-by=age")
    page.look_up(AWKWARD[2])
    browser.refresh()
    assert page.chosen("component").startswith("5:")
    assert page.chosen("group-by") == "age"
    assert set(page.column("gene-table", 1)) == {AWKWARD[2]}
    browser.back()
    page.until(lambda: page.chosen("component").startswith("3:"))
    assert page.chosen("group-by") == "kind"
    browser.back()
    page.until(lambda: page.chosen("component") == first and not page.is_at("explorer"))


def test_a_sent_link_opens_its_program_and_a_broken_one_the_page(browser, analysis):
    page = Page(browser, analysis.report, "#program-8?color-by=age")
    assert page.texts("#component-title")[0].startswith("Program 8:")
    assert page.is_at("explorer")
    assert page.chosen("color-by") == "age"
    page = Page(browser, analysis.report, "#program-99?group-by=<i>&gene-table-sort=%&test=x")
    assert page.chosen("group-by") == "kind"
    assert page.one("#no-such-place").text.startswith("There is no program 99")
    page.one("#programs a[href='#program-3']").click()
    assert not page.one("#no-such-place").is_displayed()
    page.assert_quiet()


def test_the_forest_plot_has_each_study_and_both_summaries(browser, analysis):
    page = Page(browser, analysis.report, "#program-1?test=days")
    rows = analysis.associations.query("program == 1 and trait == 'days'").set_index("study")
    expected = rows["hazard_ratio"][[*analysis.programs.attrs["studies"], "all"]].tolist()
    expected.append(np.exp(rows.at["all", "random_effect"]))
    assert page.chart("forest", "data[0].x") == pytest.approx(expected, rel=0.01)
    assert len(page.texts("#survival .legendtext")) == 3
    page.assert_quiet()


def test_one_wide_interval_does_not_take_over_the_forest_plot(browser, analysis):
    page = Page(browser, analysis.report, "#program-1?test=age")
    usual = np.ptp(page.chart("forest", "layout.xaxis.range"))
    widen = """const { keys, rows } = DATA.study_traits;
        const row = rows.find((own) => own[0].number === 1 && own[1] === "age");
        [row[keys.indexOf("lower")], row[keys.indexOf("upper")]] = [-50, 50];
        refresh(true);"""
    browser.execute_script(widen)
    low, high = page.chart("forest", "layout.xaxis.range")
    assert low < 0 < high < low + 1.1 * usual
    assert page.chart("forest", "data[1].marker.symbol") == ["triangle-left", "triangle-right"]
    line = page.one("#forest .shapelayer path, #forest .shape-group path")
    assert line.rect["height"] > 50
    assert line.value_of_css_property("stroke") == "rgb(31, 41, 51)"


def test_tables_and_gene_lists_are_saved_whole_and_as_text(page, analysis, tmp_path):
    genes = pd.read_csv(page.download(page.one("#save-genes"), tmp_path / "genes"))
    sure = (analysis.programs["lfsr"][:, genes["Program"][0]] < 0.05).to_pandas()
    assert sorted(genes["Gene"].str.removeprefix("'")) == sorted(sure.index[sure])
    saved = page.download(page.one("#gene-table .save"), tmp_path / "all")
    assert saved.read_bytes().startswith(b"\xef\xbb\xbfGene,")
    every = pd.read_csv(saved)
    assert (every["Recurs"] == "yes").tolist() == recurs(analysis.programs)[
        every["Program"]
    ].tolist()
    assert len(every) == (analysis.programs["lfsr"] < 0.05).sum()
    assert set(every["Gene"]) >= {"'=1+1", AWKWARD[0], *AWKWARD[2:]}
    tests = pd.read_csv(page.download(page.one("#trait-table .save"), tmp_path / "tests"))
    pooled = analysis.associations.query("study == 'all'")
    assert sorted(tests["q"]) == pytest.approx(sorted(pooled["q_value"]), rel=0.006)
    assert set(tests["Name"].str.removeprefix("'")) == set(pooled["program_name"])


def test_figures_are_saved_with_their_text(page, tmp_path):
    page.look_up(AWKWARD[0])
    page.one("#gene-table td a").click()
    drawing = ElementTree.parse(page.download(page.save_button("genes", "SVG"), tmp_path / "svg"))
    texts = ["".join(each.itertext()) for each in drawing.iterfind(".//{*}text")]
    assert {AWKWARD[0], AWKWARD[1], AWKWARD[3]} <= set(texts)
    assert f"Program {page.chosen('component')}. Strongest genes" in texts
    assert not drawing.findall(".//{*}script") + drawing.findall(".//{*}img")
    grid = page.download(page.save_button("grid", "SVG"), tmp_path / "grid")
    assert "A dot grows with the share of variance" in grid.read_text()
    picture = imread(page.download(page.save_button("scatter", "PNG"), tmp_path / "png"))
    assert picture.shape[1] == 3 * page.chart("scatter", "layout.width")
    assert picture[..., :3].min() < 0.3


def test_print_has_whole_tables_within_the_paper(page, analysis):
    measure = """addEventListener("beforeprint", () => window.printed = {
        rows: document.querySelectorAll("#trait-table tbody tr").length,
        folded: document.querySelectorAll("details:not([open])").length,
        right: Math.max(...[...document.querySelectorAll("table, .chart")].map(
            (each) => each.getBoundingClientRect().right
                - document.body.getBoundingClientRect().left)),
    })"""
    page.browser.execute_script(measure)
    assert page.browser.execute_cdp_cmd("Page.printToPDF", {})["data"]
    printed = page.browser.execute_script("return printed")
    assert printed["rows"] == (analysis.associations["study"] == "all").sum() > 10
    assert printed["folded"] == 0
    # A4 paper less its margins is 703 pixels wide.
    assert 600 < printed["right"] < 703
    page.until(lambda: len(page.column("trait-table", 1)) == 10)


@pytest.mark.filterwarnings("ignore::blast_dask.BlastWarning")
def test_cells_are_drawn_by_type_and_on_their_embedding(browser, tmp_path):
    analysis = analysis_of_cells(tmp_path)
    page = Page(browser, analysis.report, f"#program-{by_type(analysis.programs)[0]}")
    assert page.chosen("usage-by") == "type"
    assert page.texts("#usages .xtick") == [f"type {kind}" for kind in range(4)]
    x, usage = (np.array(page.chart("embedding", f"data[0].{p}")) for p in ("x", "marker.color"))
    assert usage[x < 0.9].min() > usage[x > 0.9].max()
    assert len(page.texts("#forest .ytick")) == 4
    cells = mixed_cells().obs
    assert len(page.texts("#units .point")) == len(cells.value_counts(["donor", "kind", "run"]))
    assert len(page.texts("#units .js-line")) == len(cells.value_counts(["donor", "kind"]))
    assert page.texts("h1") == ["Gene programs of 3 donors"]
    assert "counted as an observation" not in page.one("#found").text
    page.assert_quiet()


def test_scores_are_coloured_and_drawn_as_chosen(page, analysis):
    assert sorted(page.texts("#scatter .legendtext")) == sorted(AWKWARD[:2])
    page.choose("color-by", "study")
    assert page.texts("#scatter .legendtext") == ["=1+1", "<i>b", "c"]
    Select(page.one("#up")).select_by_value("program-4")
    drawn = page.browser.execute_script("return document.getElementById('scatter').data[2].y")
    assert sorted(drawn) == pytest.approx(
        sorted(analysis.programs["studies/c/scores"][:, 4].values), abs=0.006
    )
    page.choose("color-by", "age")
    assert page.texts("#scatter .cbtitle") == ["age"]
    page.choose("group-by", "kind")
    assert [label.rpartition(" (")[0] for label in page.texts("#groups .ytick")] == AWKWARD[:2]


def test_a_sample_is_named_on_hover(page):
    page.browser.execute_script(
        "arguments[0].scrollIntoView({block: 'center'})", page.one("#scatter")
    )
    webdriver.ActionChains(page.browser).move_to_element(page.one("#scatter .point")).perform()
    label = WebDriverWait(page.browser, 20).until(lambda _: page.texts("#scatter .hovertext"))
    assert label[0].startswith("<u>")


@contextmanager
def window_of(browser, width):
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        yield
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_a_narrow_window_does_not_scroll_sideways(browser, analysis):
    with window_of(browser, 380):
        page = Page(browser, analysis.report)
        page.until(page.one("#trait-table .cue").is_displayed)
        assert not page.one("#study-table .cue").is_displayed()
        page.assert_quiet()
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 380


@pytest.fixture(scope="module", params=[5, 16])
def long_names(request, tmp_path_factory):
    """A page of so many studies with long names, and those names."""
    studies = bd.simulate("subsets", studies=request.param, samples=30, genes=300).studies.compute()
    named = {f"sc_protocol_{name}": node for name, node in studies.children.items()}
    found, path = bd.programs(named, count=5), tmp_path_factory.mktemp("names") / "page.html"
    write_report(Contents(None, found, comparison=bd.compare(named, gene_sets=found)), path)
    return path, list(named)


# Each label of an axis that is invisible, or that reaches beyond its chart.
HIDDEN_LABELS = """[...document.querySelectorAll(":is(.xtick, .ytick) text")].filter((label) => {
    const [own, chart] = [label, label.closest(".chart")].map((e) => e.getBoundingClientRect());
    const { display, opacity } = getComputedStyle(label);
    return chart.width > 0 && (display === "none" || opacity === "0" || own.left < chart.left - 1
        || own.right > chart.right + 1 || own.top < chart.top - 1 || own.bottom > chart.bottom + 1);
}).map((label) => `${label.closest(".chart").id}: ${label.textContent}`)"""


@pytest.mark.parametrize("width", [390, 768, 1280, "print"])
def test_no_label_is_hidden(browser, analysis, long_names, width):
    for path, names in ((analysis.report, analysis.programs.attrs["studies"]), long_names):
        with window_of(browser, 1280 if width == "print" else width):
            page = Page(browser, path)
            browser.execute_script(f"window.look = () => window.hiddenLabels = {HIDDEN_LABELS}")
            if width == "print":
                browser.execute_script("addEventListener('beforeprint', look)")
                browser.execute_cdp_cmd("Page.printToPDF", {})
            else:
                browser.execute_script("look()")
            assert browser.execute_script("return hiddenLabels") == []
            assert page.texts("#grid .xtick") == names


def test_differences_are_drawn_and_listed(browser, tmp_path):
    studies = bd.simulate("subsets", studies=3, samples=100, genes=300).studies.compute()
    found = bd.programs(studies, count=5, recurrence=False)
    compared = bd.compare(studies, gene_sets=found)
    write_report(Contents(None, found, comparison=compared), tmp_path / "page.html")
    page, called = Page(browser, tmp_path / "page.html"), int((compared["q_value"] < 0.05).sum())
    assert f"{called} of 300 genes" in page.texts("#found")[0]
    assert page.column("differing-genes", 1)[0] == compared["departure"].idxmax().item()
    drawn = sorted(page.chart("coherence", "data[1].x"))
    assert drawn == pytest.approx(sorted(compared["coherence"][1].to_numpy()), abs=1e-4)
    page.assert_quiet()


def test_tooltips_and_the_strongest_genes_are_true(page, analysis):
    tips = " ".join(page.chart("grid", "data.flatMap((each) => each.hovertext)"))
    for row in page.texts("#grid .ytick"):
        shares = 100 * analysis.programs["activity"][:, int(row.partition(":")[0])].to_numpy()
        assert all(f"Share of variance {share:.1f}%" in tips for share in shares[shares > 0.1])
    drawn = np.array(page.chart("genes", "data[0].x"))
    assert drawn.min() < 0 < drawn.max()
    assert (np.diff(np.abs(drawn)) <= 0).all()


def test_search_finds_names_and_the_look_up_takes_ids_and_quoted_lists(browser, analysis, tmp_path):
    sure = (analysis.programs["lfsr"] < 0.05).any("program").to_pandas()
    a, b = sure.index[sure].difference(AWKWARD)[-2:]
    found = analysis.programs.copy()
    found.coords["gene_id"] = ("gene", np.where(sure.index == a, "ENSG00000000003.14", ""))
    page = Page(browser, bd.report(found, tmp_path / "page.html"))
    for typed in (f'c("{a}", "{b}")', f"['{a}', '{b}']", f"{a}↓, {b}", f"ENSG00000000003 {b}"):
        genes, note = page.look_up(typed)
        assert (set(genes), note) == ({a, b}, "")
    page = Page(browser, analysis.report)
    name = analysis.associations.query("program == 4")["program_name"].iloc[0]
    page.one("#trait-table input").send_keys(name)
    assert {each.partition(" ")[0] for each in page.column("trait-table", 1)} == {"4"}


def test_a_fit_alone_offers_each_studys_factors(browser, tmp_path):
    page = Page(browser, bd.report(bd.fit(small_studies(**WIDE), draws=0), tmp_path / "fit.html"))
    assert len(page.texts("#component option")) == 3
    page.choose("set", "Factors of study_2 alone")
    assert len(page.texts("#component option")) == 1
    assert browser.current_url.endswith("#study-2-factor-0")
    page.look_up(gene := page.column("gene-table", 1)[0])
    shown = zip(page.column("gene-table", 1), page.column("gene-table", 2), strict=True)
    factors = [factor for found, factor in shown if found == gene]
    assert len(factors) == 3 + 2 + 1 + 2
    assert sum(factor.startswith("0 of study_3") for factor in factors) == 1
    page.choose("scatter-set", "Factors of study_2 alone")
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


def test_the_page_loads_without_errors_in_firefox(analysis, tmp_path):
    """Firefox has no driver in Debian, so an added script prints what it sees."""
    if not (firefox := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("Firefox is not on the PATH")
    watcher = """<script>
    addEventListener("error", ({ message }) => dump(`FAULT ${message}\\n`));
    addEventListener("unhandledrejection", ({ reason }) => dump(`FAULT ${reason}\\n`));
    addEventListener("securitypolicyviolation", (event) => dump(`FAULT ${event.blockedURI}\\n`));
    addEventListener("load", () => {
      document.querySelector("#programs a[href='#program-3']").click();
      const blank = document.querySelectorAll(".chart:not(:has(.main-svg))").length;
      const title = document.getElementById("component-title").textContent;
      dump(`SEEN ${document.body.dataset.ready} ${blank} ${location.hash} ${title}\\n`);
    });
    </script></head>"""
    page, profile = tmp_path / "page.html", tmp_path / "profile"
    page.write_text(analysis.report.read_text().replace("</head>", watcher, 1))
    profile.mkdir()
    settings = (f'user_pref("{name}", {json.dumps(value)});' for name, value in FIREFOX.items())
    (profile / "user.js").write_text("\n".join(settings))
    command = [firefox, "--headless", "--no-remote", "--offline", "--profile", profile]
    command += ["--screenshot", tmp_path / "page.png", page.as_uri()]
    home = os.environ | {"HOME": str(tmp_path), "MOZ_CRASHREPORTER_DISABLE": "1"}
    said = subprocess.run(command, env=home, capture_output=True, text=True, timeout=300).stdout
    assert "FAULT" not in said
    assert "SEEN true 0 #program-3 Program 3:" in said
