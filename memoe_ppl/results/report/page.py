"""A page of sections, built as a tree of elements, so that no text can ever become markup.

Plots are embedded as pixels. Vector graphics would carry every row's exact values.
"""

import base64
import contextlib
import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib import resources
from numbers import Integral, Real
from xml.etree.ElementTree import Element, SubElement, tostring

import matplotlib.style
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from memoe_ppl.errors import DataError, ProgramError, ReportWarning, held_warnings, warn
from memoe_ppl.files import Destination, atomically

# Should markup ever get in, the browser would still run and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PROSE = 25  # characters; a column of longer texts keeps some width on a narrow screen
_INCHES, _DPI = (5.6, 4.6), 150  # narrow enough to be read on a phone
_IN_FULL = 100, 1e12  # four digits would blur a log-likelihood; beyond, an exponent reads better


def show(value: object) -> str:
    """Four figures, or from 100 up two decimals, which tell criteria apart; nothing for NaN."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    if isinstance(value, Integral):
        return f"{value:,}"
    if _IN_FULL[0] <= abs(float(value)) < _IN_FULL[1]:
        return f"{value:,.2f}"
    return "" if pd.isna(value) else f"{value:.4g}"


def _add(parent: Element, tag: str, text: object = None, **attributes: str) -> Element:
    child = SubElement(
        parent, tag, {name.strip("_").replace("_", "-"): v for name, v in attributes.items()}
    )
    child.text = None if text is None else str(text)
    return child


def _kind(column: pd.Series) -> str:
    if column.dtype.kind in "iuf":
        return "number"
    return "prose" if any(isinstance(v, str) and len(v) > _PROSE for v in column) else "text"


class PageSection:
    def __init__(self, element: Element, made: dict[str, tuple[str, str]], title: str) -> None:
        self._element, self._made, self._title = element, made, title

    @contextlib.contextmanager
    def part(self, name: str) -> Iterator[None]:
        """A part that may be impossible for this fit. If it is, the page says why and goes on."""
        try:
            yield
        except (DataError, ProgramError) as error:
            self.absent(name, str(error))
        except Exception as error:  # a long fit's report is worth having without one of its parts
            reason = f"It failed with {type(error).__name__}: {error}"
            self.absent(name, reason)
            warn(f"The report lacks its part {name!r}. {reason}", ReportWarning)
        else:
            self._made[name] = self._element.attrib["id"], self._title

    def absent(self, name: str, reason: str) -> None:
        _add(self._element, "p", f"{name}: not shown. {reason}", class_="absent")

    def text(self, *paragraphs: str) -> None:
        for paragraph in paragraphs:
            _add(self._element, "p", paragraph)

    def alerts(self, lines: Iterable[str]) -> None:
        listing = _add(self._element, "ul", class_="alerts")
        for line in lines:
            _add(listing, "li", line)

    def code(self, text: str) -> None:
        _add(self._element, "pre", text)

    def facts(self, values: Mapping[str, object]) -> None:
        listing = _add(self._element, "dl")
        for name, value in values.items():
            _add(listing, "dt", name)
            _add(listing, "dd", show(value))

    def table(self, frame: pd.DataFrame, caption: str) -> None:
        """A cell that is an `Element`, such as a link, goes in as it is."""
        _add(self._element, "p", caption, class_="caption")  # it stays put as the table scrolls
        scroller = _add(self._element, "div", class_="table", tabindex="0")
        table = _add(scroller, "table", aria_label=caption)
        kinds = [_kind(column) for _, column in frame.items()]
        head = _add(_add(table, "thead"), "tr")
        _add(head, "th", ", ".join(str(name or "") for name in frame.index.names), scope="col")
        for name, kind in zip(frame.columns, kinds, strict=True):
            _add(head, "th", name, scope="col", class_=kind)
        body = _add(table, "tbody")
        for label, *values in frame.itertuples(name=None):
            line = _add(body, "tr")
            labels = label if isinstance(label, tuple) else [label]
            _add(_add(line, "th", scope="row"), "span", ", ".join(map(str, labels)))
            for value, kind in zip(values, kinds, strict=True):
                if isinstance(value, Element):
                    _add(line, "td").append(value)
                else:
                    _add(line, "td", show(value), class_=kind)

    def figure(self, draw: Callable[[Axes], object], caption: str) -> None:
        """Draw on axes that pyplot knows nothing of, so that no window opens and none is left."""
        png = io.BytesIO()
        with matplotlib.style.context("default"):
            canvas = Figure(_INCHES, layout="constrained")
            ax = canvas.subplots()
            ax.spines[["top", "right"]].set_visible(False)
            draw(ax)
            if (beside := ax.get_legend()) is not None:  # beneath, it leaves the plot its width
                beside.remove()
                canvas.legend(loc="outside lower center", ncols=2, frameon=False)
            canvas.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
        if self._element[-1].get("class") != "figures":
            _add(self._element, "div", class_="figures")
        figure = _add(self._element[-1], "figure")
        source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
        _add(figure, "img", src=source, alt=ax.get_title().replace(r"\$", "$") or caption)
        _add(figure, "figcaption", caption)


class Page:
    """Its first section holds `alerts`, and every warning that is given while it is made.

    Attributes
    ----------
    made
        For each part that has been made, its section's anchor and title.
    """

    def __init__(self, title: str, subtitle: str) -> None:
        self.alerts: list[str] = []
        self.made: dict[str, tuple[str, str]] = {}
        self._root = Element("html", lang="en")
        head, body = _add(self._root, "head"), _add(self._root, "body")
        _add(head, "meta", charset="utf-8")
        _add(head, "meta", http_equiv="Content-Security-Policy", content=_POLICY)
        _add(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
        _add(head, "title", title)
        _add(head, "style", resources.files(__package__).joinpath("style.css").read_text("utf-8"))
        header = _add(body, "header")
        _add(header, "h1", title)
        _add(header, "p", subtitle)
        self._links, self._main = _add(header, "nav"), _add(body, "main")
        self._first = self.section("Warnings")

    def section(self, title: str) -> PageSection:
        """`title` is the library's own text, and gives the anchor."""
        anchor = title.lower().replace(" ", "-")
        _add(self._links, "a", title, href=f"#{anchor}")
        element = _add(self._main, "section", id=anchor)
        _add(element, "h2", title)
        return PageSection(element, self.made, title)

    def link(self, part: str) -> Element:
        anchor, title = self.made[part]
        link = Element("a", href=f"#{anchor}")
        link.text = title
        return link

    def write(self, path: Destination, fill: Callable[["Page"], None]) -> None:
        """Let `fill` add the sections, and write the file whole or not at all."""
        with atomically(path) as file:  # first, so that a wrong path costs no work
            with held_warnings() as held:
                fill(self)
            given = dict.fromkeys(held)
            self.alerts += [f"{category.__name__}: {text}" for text, category in given]
            if self.alerts:
                self._first.alerts(dict.fromkeys(self.alerts))
            else:
                self._first.text("There are no warnings.")
            text = tostring(self._root, "unicode", method="html")
            file.write(f"<!DOCTYPE html>\n{text}\n".encode("utf-8", "xmlcharrefreplace"))
        for message, category in given:
            warn(message, category)
