"""The HTML reports: what they say, what they keep back, and how a browser takes them."""

import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import expit

import memoe_ppl as mm
from benchmarks.faults import MODEL, simulate
from memoe_ppl.results.report import of_fit
from memoe_ppl.results.report import page as page_module

TIME = '</title><script>alert("$t$")</script>'
LEVEL = '"><img src=x onerror=alert(1)>&amp;' + "long" * 30
TAGS = "html head meta title style body header h1 h2 p nav a main section ul li dl dt dd pre div"
TAGS += " table thead tbody tr th td span figure img figcaption"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --dump-dom"
# The report has no scripts, so a page around it measures it.
MEASURE = """<script>onload = () => { document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: d, contentWindow: w}) => ({
    overflow: d.documentElement.scrollWidth - d.documentElement.clientWidth,
    images: [...d.images].map(i => [i.naturalWidth, i.width]),
    fetched: w.performance.getEntriesByType("resource").length,
    scripts: d.scripts.length,
    title: d.querySelector("h1").innerText,
  }))) }</script>"""


class Read(HTMLParser):
    """A page's tags, and the text of each section."""

    def __init__(self, path):
        super().__init__()
        self.path, self.source = path, path.read_text("utf-8")
        self.tags, self.text = [], {"": ""}
        self.feed(self.source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "section":
            self.text[dict(attrs)["id"]] = ""

    def handle_data(self, data):
        self.text[list(self.text)[-1]] += data + "|"

    def values(self, name):
        return [attrs[name] for _, attrs in self.tags if name in attrs]


@pytest.fixture(scope="module")
def data():
    data = simulate("serial noise", 0).rename(columns={"t": TIME})
    data["arm"] = np.where(data.id % 2, LEVEL, "!control")
    data.loc[[3, 9], "y"] = np.nan
    return data.assign(id="patient-" + data.id.astype(str))


@pytest.fixture(scope="module")
def fit(data):
    model = MODEL.replace(formula=f"y ~ `{TIME}` + (1 | id)", gate="~ arm")
    with pytest.warns(mm.errors.MissingDataWarning):
        return model.fit(data, seed=7, n_starts=3)


@pytest.fixture(scope="module")
def page(fit, tmp_path_factory):
    path, figures = tmp_path_factory.mktemp("report") / "fit.html", plt.get_fignums()
    fit.report(path, time=TIME, loo=True)
    assert plt.get_fignums() == figures and list(path.parent.iterdir()) == [path]
    return Read(path)


@pytest.fixture
def no_figures(monkeypatch):
    """Plots are made but not rendered, which takes most of a report's time."""
    monkeypatch.setattr(page_module.Figure, "savefig", lambda *args, **options: None)


def test_it_has_the_fits_numbers_with_warnings_first(fit, page):
    text = page.text
    assert list(text)[1] == "warnings" and "2 of 1,800" in text["warnings"]
    assert "serial correlation" in text["warnings"] and "not shown" not in text["diagnostics"]
    assert f"{fit.log_likelihood:.3f}" in text["search-and-fit"]
    assert f"{fit.loo().elpd:.2f}" in text["search-and-fit"]
    for name, row in fit.summary().iterrows():
        assert f"{name}|{row.estimate:.4g}|{row.std_error:.4g}|" in text["estimates"]
    table = fit.classification()
    assert f"|1|{table.assigned[1]}|" in text["classification"]
    assert f"{table.attrs['entropy']:.3f}" in text["classification"]
    assert mm.__version__ in text["software"] and "Seed|7," in text["software"]
    assert len(page.values("src")) == 9 and all(page.values("alt"))


def test_its_code_rebuilds_the_model(fit, page):
    code, names = html.unescape(re.search("<pre>(.*)\nfit =", page.source, re.DOTALL)[1]), {}
    exec(code, names)
    assert names["model"] == fit.model


def test_the_checklist_links_to_what_is_there(page):
    assert {link[1:] for link in page.values("href")} == set(page.values("id"))
    absent = re.findall(r"\|(\d+[a-c]?)\|[^|]+\|Not here\|", page.text["checklist"])
    assert absent == ["3b", "10", "11", "14b"]  # nobody drops out, and there is one model
    assert len(re.findall(r"\|\d+[a-c]?\|", page.text["checklist"])) == 21


def test_text_stays_text_and_nothing_is_fetched(page):
    assert {tag for tag, _ in page.tags} <= set(TAGS.split())
    assert not [name for _, attrs in page.tags for name in attrs if name.startswith("on")]
    assert all(source.startswith("data:image/png;base64,") for source in page.values("src"))
    assert not re.search(r"https?:|url\(|@import", page.source)
    assert TIME in page.text[""] and LEVEL in page.text["estimates"] and LEVEL in page.text["data"]


@pytest.mark.warns("MissingDataWarning", "SmallExpertWarning")
@pytest.mark.may_warn("LocalOptimumWarning")
def test_no_id_or_row_gets_out(data, tmp_path, no_figures):
    odd = data.assign(y=data.y + 40 * data.id.isin(["patient-7", "patient-8"]))
    fit = mm.MoE(f"y ~ `{TIME}`", 2, subject="id", labels="subject").fit(odd)
    assert any("patient-7" in note for note in fit.notes)
    fit.report(tmp_path / "r.html", TIME)
    page = Read(tmp_path / "r.html")
    assert "SmallExpertWarning" in page.text["warnings"] and "patient" not in page.source
    assert f"{odd.y.max():.4g}" not in page.source


@pytest.mark.slow
def test_a_binomials_series_are_proportions_like_its_curves():
    data = simulate("none", 0).assign(n=lambda d: 20 + d.id % 7)
    data["k"] = np.random.default_rng(0).binomial(data.n, expit(data.y - data.y.mean()))
    model = mm.MoE("cbind(k, n - k) ~ t", 2, subject="id", labels="subject", family="binomial")
    ax = page_module.Figure().subplots()
    of_fit._one_expert(model.fit(data, n_starts=2), "t", "model", 0, ax)
    assert 0.5 < ax.get_ylim()[1] < 1.1


def test_what_cannot_be_made_says_why(tmp_path, no_figures):
    mm.MoE("y ~ t", 1).fit(simulate("none", 0)).report(tmp_path / "r.html")
    text = Read(tmp_path / "r.html").text
    assert "Mean curves: not shown. It needs the column of time" in text["trajectories"]
    assert "one expert" in text["classification"]
    for reason in ("no random effects", "more than one row", "pass time="):
        assert reason in text["diagnostics"]
    assert "Mean trajectories of the final model|Not here" in text["checklist"]


def test_a_failure_is_told_and_an_interruption_leaves_the_old_file(
    fit, tmp_path, monkeypatch, no_figures
):
    path, errors = tmp_path / "r.html", [KeyboardInterrupt(), ZeroDivisionError("<b>")]

    def fail(*args):
        raise errors.pop()

    monkeypatch.setattr(mm.Fit, "summary", fail)
    with pytest.warns(mm.errors.ReportWarning, match="ZeroDivisionError"):
        fit.report(path)
    page = Read(path)
    assert all("ZeroDivisionError: <b>" in page.text[name] for name in ("warnings", "estimates"))
    with pytest.raises(KeyboardInterrupt):
        fit.report(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text("utf-8") == page.source


def test_bad_input_writes_nothing(fit, tmp_path):
    with pytest.raises(mm.DataError, match="not numeric"):
        fit.report(tmp_path / "r.html", time="arm")
    with pytest.raises(mm.DataError, match="kind"):
        fit.report(tmp_path / "r.html", kind="robust")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fit.report(tmp_path / "absent" / "r.html")
    assert not list(tmp_path.iterdir())


@pytest.mark.warns("MissingDataWarning")
def test_the_report_of_a_selection(tmp_path, no_figures):
    data = simulate("dropout", 0)
    data.loc[0, "y"] = np.nan
    selection = mm.select_experts(MODEL, data, [1, 2], n_starts=3)
    selection.report(tmp_path / "k.html", "t")
    page = Read(tmp_path / "k.html")
    for k, fit in selection.fits.items():
        assert f"|{k}|{fit.log_likelihood:,.2f}|{fit.n_parameters}|" in page.text["comparison"]
        for expert, size in fit.classification().assigned.items():
            assert f"|{k}, {expert}|{size}|" in page.text["classification"]
    assert f"1 of {len(data):,}" in page.text["warnings"] and len(page.values("src")) == 3
    assert "largest candidate" in page.text["warnings"]
    used = data.dropna()
    stayed = used.groupby("id").t.max() >= used.t.quantile(0.8, "lower")
    left, others = used.groupby("id").y.first().groupby(stayed).mean()
    assert f"|y|{left:.4g}|{others:.4g}|" in page.text["data"]


@pytest.mark.skipif(CHROMIUM is None, reason="there is no Chromium on PATH")
def test_a_browser_shows_it_wide_and_narrow(fit, page, tmp_path):
    frames = [
        f'<iframe width="{width}" height="800" srcdoc="{html.escape(page.source)}"></iframe>'
        for width in (1280, 360)
    ]
    (tmp_path / "both.html").write_text(
        f'<meta charset="utf-8">{MEASURE}{"".join(frames)}', "utf-8"
    )
    command = [CHROMIUM, *FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command.append((tmp_path / "both.html").as_uri())
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True)
    wide, narrow = json.loads(html.unescape(re.search("<body>(.*)</body>", shown.stdout)[1]))
    for found, least in ((wide, 500), (narrow, 300)):
        assert found["overflow"] == found["fetched"] == found["scripts"] == 0
        assert found["title"] == f"ReMoE: {fit.model.formula}"
        assert len(found["images"]) == 9 and np.min(found["images"]) > least
