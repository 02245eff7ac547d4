"""The README's examples run, and the manual keeps up with the code."""

import re
from pathlib import Path

import pytest

import memoe_ppl as mm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def test_the_readmes_examples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, text = {}, PAGES[0].read_text("utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    shown = re.findall(r"```text\n(.*?)```", text, re.DOTALL)[0].split()
    assert capsys.readouterr().out.split()[: len(shown)] == shown
    assert names["sets"].calibrated.all() and names["sets"].contains([1.7]).all()
    assert mm.load("fit.nc").predict().equals(names["fit"].predict())


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("reference.md", [*mm.__all__, *dir(mm.Fit)]),
        ("warnings.md", [name for name in dir(mm.errors) if name.endswith(("Warning", "Error"))]),
    ],
)
def test_every_public_name_is_in_the_manual(page, names):
    text = (ROOT / "docs" / page).read_text("utf-8")
    assert [n for n in names if n[0] != "_" and not re.search(rf"[`.]{n}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
