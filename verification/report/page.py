"""A report as data, and as one HTML file that needs no network."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

Figure = dict[str, Any]  # plotly's `data` and `layout`; see figures.py


@dataclass(frozen=True)
class Coloured:
    """A table's cell in the colour of a result: `passed`, `failed` or `amber`; anything else is grey."""

    text: str
    colour: str

    def __str__(self) -> str:
        return self.text


@dataclass
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    prose: bool = False  # its cells are words, and are set left


@dataclass
class Section:
    """Figures stand side by side where there is room. A `folded` section opens on a click."""

    title: str
    text: str = ""
    figures: Sequence[Figure] = ()
    tables: Sequence[Table] = ()
    folded: bool = False


@dataclass
class Finding:
    """A result in a sentence. `good` colours it; None is neither good nor bad. `amber` goes before it."""

    subject: str
    text: str
    good: bool | None = None
    amber: bool = False


@dataclass
class Page:
    """All text in it is plain text, and is escaped."""

    title: str
    findings: list[Finding] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)


def show(value: Any) -> str:
    """Return a value as a person reads it. What did not happen is a dash."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if abs(value) < 1e-9:  # what rounding leaves of nothing
            return "0"
        return f"{value:.3g}" if abs(value) < 0.1 else f"{value:,.3f}".rstrip("0").rstrip(".")
    if isinstance(value, list | tuple):
        return ", ".join(map(show, value)) or "-"
    return str(value)


def write_page(page: Page, path: Path) -> None:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["show"] = show
    environment.policies["json.dumps_function"] = json.dumps
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    plotly = (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    partial = path.with_name(path.name + ".partial")
    try:
        partial.write_text(template.render(page=page, plotly=Markup(plotly)), encoding="utf-8", errors="replace")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
