"""The grid in a report: its map before and after, and its worst loading and voltages against their limits."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle

import numpy as np

from aggbench.formats.phrases import abridged
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.grid import GridState
from aggbench.verification.measures.summaries import HOURS, fault_marks
from aggbench.verification.report.figures import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    YELLOW,
    Trace,
    figure,
    line,
    on_one_scale,
    text,
    values,
)
from aggbench.verification.report.page import Figure, Section, show

ABOUT_MAP = (
    "Each line and transformer (a diamond) has the colour of its loading, and a ring marks any congestion point. "
    "Around each bus stands a dot for each aggregator that has units there, larger with their rating; it is hollow if "
    "they have no effect on that point. Hover for names and values. A grid without coordinates is drawn as a tree."
)
# From which share of the limit a branch has each colour and width.
LOADINGS = ((0.0, "#aab3c0", 1.5), (0.5, INK, 2), (0.8, ORANGE, 3.5), (1.0, RED, 5))
FLEET_COLOURS = (BLUE, GREEN, PURPLE, SKY, YELLOW)
AROUND = 0.014  # how far from its bus an aggregator's dot stands, as a share of the map
MAX_NAMED = 5  # units in one label
LONG_RUN_S = 7200  # from which time is shown in hours


def grid_sections(runs: Mapping[str, RunFile]) -> list[Section]:
    states = {name: grid for name, run in runs.items() if (grid := GridState.of(run))}
    loadings, voltages = [], []
    for name, grid in states.items():
        run = runs[name]
        unit_s, x_title = (3600, HOURS) if run.simulated_s >= LONG_RUN_S else (1, "Time (s)")
        times, ends, marks = grid.time_s / unit_s, [0, run.simulated_s / unit_s], fault_marks(run, unit_s)
        most, low, high = (line("limit", ends, [grid.limits[key]] * 2, RED, dash="dash") for key in grid.limits)
        traces = [line("lowest", times, grid.min_pu, BLUE), low]
        if "grid/loading" in run.names:
            traces += [line("highest", times, grid.max_pu, ORANGE), high | {"showlegend": False}]
            worst = line("most loaded branch", times, grid.loading, BLUE)
            loadings.append(figure(name, [worst, most], "Share of its rating", x_title, marks, height=300))
        voltages.append(figure(name, traces, "Voltage (pu)", x_title, marks, height=300))
    maps = [drawn for name, grid in states.items() for drawn in _maps(name, runs[name], grid)]
    limits = [*on_one_scale(loadings), *on_one_scale(voltages)]
    sections = [Section("The grid", ABOUT_MAP, maps), Section("The grid against its limits", figures=limits)]
    return [section for section in sections if section.figures]


def _maps(name: str, run: RunFile, grid: GridState) -> list[Figure]:
    """Draw it before the DSO asks for relief, and at the end. In other studies, draw it at its most loaded."""
    solved = np.flatnonzero(~np.isnan(grid.max_pu))
    if "layout" not in run.facts or not len(solved):
        return []
    if (start_s := run.settings.get("dso", {}).get("start_s")) is None:
        rows = {"most loaded": solved[np.nan_to_num(grid.loading[solved]).argmax()]}
    else:
        unasked = solved[grid.time_s[solved] < start_s]
        rows = {"before": unasked[-1] if len(unasked) else solved[0], "after": solved[-1]}
    return [
        GridMap(run, row, grid.limits["max_loading"]).figure(f"{name}: {when}, at {_moment(grid.time_s[row])}")
        for when, row in rows.items()
    ]


def _moment(time_s: float) -> str:
    return f"{time_s / 3600:.1f} h" if time_s >= LONG_RUN_S else f"{time_s:g} s"


class GridMap:
    """The grid at one step."""

    def __init__(self, run: RunFile, row: int, limit: float) -> None:
        self.run, self.layout, self.limit = run, run.facts["layout"], limit
        self.loading, self.vm_pu = _row(run, "grid/loading", row), _row(run, "grid/vm_pu", row)
        self.places = np.array([self.layout["x"], self.layout["y"]]).T
        self.middles = np.array([self.places[buses].mean(axis=0) for buses in self.layout["branches"]]).reshape(-1, 2)
        spans = np.ptp(self.places, axis=0)
        self.spans = np.full(2, spans.max()) if self.layout["to_scale"] else np.maximum(spans, 1)

    def figure(self, title: str) -> Figure:
        buses = [
            f"{text(name)}: {pu:.3f} pu" for name, pu in zip(self.run.columns("grid/vm_pu"), self.vm_pu, strict=True)
        ]
        traces = [
            *self._branches(),
            _dots("buses", self.places, buses, color=GREY, size=3) | {"showlegend": False},
            *self._fleets(),
            _dots("grid connection", self.places[self.layout["connections"]], symbol="square-open", color=INK, size=17),
            *self._branch_labels(),
        ]
        below = ""  # on a line of its own, clear of the toolbar
        if point := self.run.facts.get("point"):
            branch = point["branch"]
            places = self.places[self.layout["connections"]] if branch is None else self.middles[[branch]]
            traces.append(
                _dots("congestion point", places, symbol="circle-open", color=RED, size=26, line={"width": 2})
            )
            below = "" if branch is None else f"<br>{text(point['name'])} is at {self.loading[branch]:.0%}"
        hidden = {"visible": False}
        yaxis = hidden | ({"scaleanchor": "x"} if self.layout["to_scale"] else {})
        across = self.places[:, 0].min() / 2 + self.places[:, 0].max() / 2 + self.spans[0] * np.array([-0.55, 0.55])
        xaxis = hidden | ({} if self.layout["to_scale"] else {"range": across.tolist()})  # a chain has no width
        margin = {"l": 10, "t": 55, "b": 10}
        drawn = figure(title, traces, "", "", height=540, xaxis=xaxis, yaxis=yaxis, margin=margin, hovermode="closest")
        drawn["layout"]["title"] |= {"text": text(title) + below, "y": 0.96}
        return drawn

    def _classes(self) -> np.ndarray:
        """Return each branch's row of LOADINGS; -1 for one that is switched off or not supplied."""
        classes = np.searchsorted([share * self.limit for share, *_ in LOADINGS[1:]], self.loading.round(6))
        classes[np.isnan(self.loading)] = -1
        classes[self.layout["open"]] = -1
        return classes

    def _branches(self) -> list[Trace]:
        classes, branches = self._classes(), self.layout["branches"]
        traces = [self._strokes("", self.layout["ties"], color=GREY, width=1) | {"showlegend": False}]
        shares = [f"{share * self.limit:.0%}" for share, *_ in LOADINGS]
        names = [f"to {share}" for share in shares[1:]] + [f"over {shares[-1]}"]
        styles = {-1: ("open", {"color": GREY, "width": 1, "dash": "dot"})}
        styles |= {
            row: (names[row], {"color": colour, "width": width}) for row, (_, colour, width) in enumerate(LOADINGS)
        }
        for row, (name, style) in styles.items():
            if row >= 0 or (classes == row).any():  # so that every map has the same legend
                traces.append(self._strokes(name, (branches[i] for i in np.flatnonzero(classes == row)), **style))
        return traces

    def _branch_labels(self) -> list[Trace]:
        """A transformer's ends often have one place, so it needs a mark of its own. A line's mark is unseen."""
        names, lines = self.run.columns("grid/loading"), self.layout["lines"]
        labels = [f"{text(name)}: {share:.0%}" for name, share in zip(names, np.nan_to_num(self.loading), strict=True)]
        colours = [LOADINGS[max(row, 0)][1] for row in self._classes()]
        traces = [
            _dots("lines", self.middles[:lines], labels[:lines], color=colours[:lines], opacity=0),
            _dots(
                "transformers", self.middles[lines:], labels[lines:], color=colours[lines:], symbol="diamond", size=12
            ),
        ]
        return [trace | {"showlegend": False} for trace in traces]

    def _strokes(self, name: str, joined: Iterable[Sequence[int]], **style: object) -> Trace:
        points = []
        for buses in joined:
            middle = self.places[buses].mean(axis=0)
            for pair in [self.places[buses]] if len(buses) == 2 else [[self.places[bus], middle] for bus in buses]:
                points += [*pair, [np.nan, np.nan]]
        x, y = np.array(points or [[np.nan, np.nan]]).T
        return {"name": name, "x": values(x), "y": values(y), "mode": "lines", "line": style, "hoverinfo": "skip"}

    def _fleets(self) -> list[Trace]:
        """Beyond a handful of aggregators, the rest are drawn as one."""
        units = self.run.facts.get("units") or {}
        rows = {name: row for row, name in enumerate(self.run.columns("grid/vm_pu"))}
        owners = list(dict.fromkeys(units.get("aggregator", ())))
        shown = owners if len(owners) <= len(FLEET_COLOURS) else owners[: len(FLEET_COLOURS) - 1]
        fleets: dict[str, dict[int, list[int]]] = {}
        for unit, (owner, bus) in enumerate(zip(units.get("aggregator", ()), units.get("bus", ()), strict=False)):
            name = owner if owner in shown else f"the other {len(owners) - len(shown)}"
            fleets.setdefault(name, {}).setdefault(rows[bus], []).append(unit)
        rated_kw = np.array(units.get("rated_kw", ()))
        effects = np.array(units.get("effect", np.ones(len(rated_kw))))
        most_kw = max((rated_kw[own].sum() for fleet in fleets.values() for own in fleet.values()), default=1)
        traces = []
        for number, ((name, fleet), colour) in enumerate(zip(fleets.items(), cycle(FLEET_COLOURS))):
            angle, labels = 2 * np.pi * (number + 0.25) / len(fleets), []
            for own in fleet.values():
                named = abridged([units["name"][unit] for unit in own], MAX_NAMED)
                effect = f", effect {effects[own[0]]:g}" if "effect" in units else ""
                labels.append(f"{text(name)}: {show(float(rated_kw[own].sum()))} kW{effect}<br>{text(named)}")
            in_a_chain = not np.ptp(self.places[:, 0])  # where a dot above or below its bus would hide the line
            away = [2 * (number + 1), 0] if in_a_chain else [np.cos(angle), np.sin(angle)]
            places = self.places[list(fleet)] + AROUND * self.spans * away
            sizes = [round(4 + 8 * float(rated_kw[own].sum() / most_kw) ** 0.5, 1) for own in fleet.values()]
            symbols = ["circle" if effects[own[0]] else "circle-open" for own in fleet.values()]
            traces.append(_dots(name, places, labels, color=colour, size=sizes, symbol=symbols, opacity=0.9))
        return traces


def _dots(name: str, places: np.ndarray, labels: list[str] | None = None, **marker: object) -> Trace:
    where = {"x": values(places[:, 0]), "y": values(places[:, 1])}
    hover = {"hoverinfo": "skip"} if labels is None else {"hoverinfo": "text", "text": labels}
    return {"name": text(name), **where, "mode": "markers", "marker": marker, **hover}


def _row(run: RunFile, series: str, row: int) -> np.ndarray:
    for block in run.blocks(series):
        if row < len(block):
            return block[row]
        row -= len(block)
    return np.full(len(run.columns(series)), np.nan)
