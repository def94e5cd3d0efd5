"""Plotly figures as plain data. Long series are thinned without losing a peak."""

import html
import math
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from aggbench.verification.report.page import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
    "#b8a800",
)
INK, GREY = "#1c2430", "#8793a3"
MARK_LINE_PX = 16
LABEL = {"showarrow": False, "borderpad": 0, "borderwidth": 0, "bgcolor": "white"}
MAX_POINTS = 4000
Trace = dict[str, Any]


def text(value: object) -> str:
    """Plotly reads markup and `%{...}` in labels; users' names must stay text."""
    return html.escape(str(value), quote=False).replace("%{", "%&#123;")


def values(array: Any) -> list[Any]:
    """Return numbers to six digits or to a thousandth, whichever is finer, with None for gaps; or timestamps."""
    array = np.asarray(array)
    if array.dtype.kind == "M":
        return np.datetime_as_string(array, unit="ms").tolist()
    if array.dtype.kind not in "fiub":
        return [None if item is None else text(item) for item in array.tolist()]
    return [_rounded(number) for number in array.astype(float).tolist()]


def _rounded(number: float) -> float | None:
    if not math.isfinite(number):
        return None
    return round(number, 3) if abs(number) >= 1000 else float(f"{number:.6g}")


def peaks(*series: np.ndarray, points: int = MAX_POINTS) -> np.ndarray:
    """Return the rows to draw: in each bucket, every series' least and greatest, and a gap if there is one."""
    size = len(series[0])
    if size <= points:
        return np.arange(size)
    width = -(-size * 2 * len(series) // points)
    chosen = [np.array([0, size - 1])]
    for one in series:
        buckets = np.pad(np.asarray(one, dtype=float), (0, -size % width), mode="edge").reshape(-1, width)
        gaps, starts = np.isnan(buckets), np.arange(len(buckets)) * width
        chosen += [
            starts + np.where(gaps, np.inf, buckets).argmin(1),
            starts + np.where(gaps, -np.inf, buckets).argmax(1),
        ]
        chosen.append((starts + gaps.argmax(1))[gaps.any(1)])
    return np.unique(np.minimum(np.concatenate(chosen), size - 1))


def line(name: str, x: Any, y: Any, colour: str = BLUE, steps: bool = False, dash: str = "solid", **more: Any) -> Trace:
    rows = peaks(np.asarray(y))
    style = {"color": colour, "width": 1.5, "dash": dash, "shape": "hv" if steps else "linear"}
    data = {"x": values(np.asarray(x)[rows]), "y": values(np.asarray(y)[rows])}
    return {"type": "scatter", "mode": "lines", "name": text(name), **data, "line": style, **more}


def band(name: str, x: Any, low: Any, high: Any, fill: str = "rgba(0,158,115,0.2)") -> list[Trace]:
    edge = {"steps": True, "hoverinfo": "skip", "legendgroup": text(name), "colour": "rgba(0,0,0,0)"}
    return [
        line(name, x, low, showlegend=False, **edge),  # type: ignore[arg-type]
        line(name, x, high, fill="tonexty", fillcolor=fill, **edge),  # type: ignore[arg-type]
    ]


def figure(
    title: str,
    traces: Sequence[Trace],
    y_title: str,
    x_title: str = "Time (s)",
    marks: Mapping[str, float | None] | None = None,
    height: int = 360,
    **layout: Any,
) -> Figure:
    """`marks` are named times, drawn as vertical lines. `layout` is laid over plotly's, one level deep."""
    axis = {"gridcolor": "#e8ebf0", "zerolinecolor": "#c9cfd9", "automargin": True}
    base: dict[str, Any] = {
        "title": {"text": text(title), "x": 0.01, "y": 0.98, "font": {"size": 15}},
        "height": height,
        "margin": {"l": 60, "r": 15, "t": 50, "b": 40},
        "font": {"family": "system-ui, sans-serif", "color": INK},
        "xaxis": {"title": {"text": text(x_title), "standoff": 4}, **axis},
        "yaxis": {"title": {"text": text(y_title)}, **axis},
        "legend": {
            "orientation": "h",
            "yref": "container",
            "y": 0,
            "yanchor": "bottom",
            "traceorder": "normal",
        },
        "colorway": list(COLOURS),
    }
    for key, value in layout.items():
        base[key] = base[key] | value if isinstance(base.get(key), dict) else value
    if placed := {name: x for name, x in (marks or {}).items() if x is not None}:
        _mark(base, traces, placed)
    return {"data": list(traces), "layout": base}


def on_one_scale(figures: list[Figure]) -> list[Figure]:
    """Give figures that stand side by side one top, and one range upwards unless their axis is one of names."""
    top_px = max((each["layout"]["margin"]["t"] for each in figures), default=0)
    for layout in (each["layout"] for each in figures):
        layout["height"] += top_px - layout["margin"]["t"]
        layout["margin"]["t"] = top_px
    drawn = [y for each in figures for trace in each["data"] for y in trace.get("y", ()) if y is not None]
    named = any({"range", "type"} & each["layout"]["yaxis"].keys() for each in figures)
    if len(figures) > 1 and drawn and not named:
        room = 0.05 * (max(drawn) - min(drawn)) or 1.0
        for each in figures:
            each["layout"]["yaxis"]["range"] = [min(drawn) - room, max(drawn) + room]
    return figures


def _mark(layout: dict[str, Any], traces: Sequence[Trace], marks: Mapping[str, float]) -> None:
    """Draw a line for each, which runs up to its label. Times may be milliseconds apart, so each label has a row of its
    own. It is turned towards the figure's middle, and stands above those of its side that it passes over.
    """
    span = layout["xaxis"].get("range") or [x for trace in traces for x in trace.get("x", ()) if x is not None]
    middle = (min(span, default=0) + max(span, default=0)) / 2
    in_order = sorted(marks.items(), key=itemgetter(1))
    early = [(name, x, "left") for name, x in in_order if x < middle]
    late = [(name, x, "right") for name, x in in_order if x >= middle]
    layout["shapes"], layout["annotations"] = [], []
    for row, (name, x, anchor) in enumerate([*late, *early[::-1]]):
        upright = {
            "type": "line",
            "x0": x,
            "x1": x,
            "yref": "paper",
            "line": {"color": GREY, "width": 1, "dash": "dot"},
        }
        above = {"ysizemode": "pixel", "yanchor": 1, "y0": 0, "y1": MARK_LINE_PX * (row + 1)}
        layout["shapes"] += [upright | {"y0": 0, "y1": 1}, upright | above]
        place = {"x": x, "xanchor": anchor, "yref": "paper", "y": 1, "yanchor": "bottom", "yshift": MARK_LINE_PX * row}
        layout["annotations"].append({"text": text(name), "xshift": 2 if anchor == "left" else -2, **place, **LABEL})
    layout["margin"]["t"] += MARK_LINE_PX * (len(marks) - 1)
    layout["height"] += MARK_LINE_PX * (len(marks) - 1)
