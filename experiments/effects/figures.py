"""The plots of an analysis: Pareto, half-normal, main effects, interactions and heat maps."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import ndtri

from aggbench.experiments.effects.analysis import Analysis, Effect, Response
from aggbench.experiments.effects.terms import Cells, Column
from aggbench.verification.report.figures import BLUE, COLOURS, GREY, RED, Trace, figure, line, text, values
from aggbench.verification.report.page import Figure, show

MOST_BARS, MOST_LABELS, MOST_PAIRS = 20, 6, 4
MOST_POINTS, RANGES = 12, 5  # a graded factor with more levels than the first is drawn in so many ranges


def figures_of(analysis: Analysis, label: str) -> list[Figure]:
    cells, response = analysis.cells, analysis.levelled
    drawn = [_pareto(analysis), _half_normal(analysis)] if any(effect.size for effect in analysis.effects) else []
    if response.seen.any():
        title = "Mean at each level, of the runs that have a value" if analysis.lost else "Main effects"
        drawn.append(main_effects(cells, response, title, label))
    if response.never.any():
        happened = Response(response.name, response.seen.astype(float), response.done)
        drawn.append(main_effects(cells, happened, "How often it happened", "Share of the runs"))
    pairs = [e.term.factors for e in analysis.effects if e.size and len(e.term.factors) == 2 == e.term.order]
    drawn += [_interaction(cells, response, pair, label) for pair in list(dict.fromkeys(pairs))[:MOST_PAIRS]]
    if cells.full_grid and response.seen.any():
        drawn += [heat_map(cells, response, pair, label) for pair in finest_pairs(cells)]
    return drawn


def finest_pairs(cells: Cells) -> list[tuple[int, int]]:
    """Return the pairs of factors that are most worth a heat map."""
    sizes = [len(column.levels) for column in cells.columns]
    return sorted(combinations(range(len(sizes)), 2), key=lambda pair: -sizes[pair[0]] * sizes[pair[1]])[:MOST_PAIRS]


def main_effects(cells: Cells, response: Response, title: str, label: str) -> Figure:
    traces, ticks, start = [], dict[int, str](), 0
    for number, column in enumerate(cells.columns):
        names, means, _ = _means([column], response)
        x = start + np.arange(len(means))
        traces.append(line(column.name, x, means, COLOURS[number % len(COLOURS)], mode="lines+markers"))
        for at, name, mean in zip(x, names[0], means, strict=True):
            ticks[int(at)] = f"{name} (none)" if np.isnan(mean) else name
        start += len(means) + 1
    axis = {"tickvals": list(ticks), "ticktext": [*map(text, ticks.values())], "zeroline": False}
    return figure(title, traces, label, "", height=420, xaxis=axis, showlegend=True)


def heat_map(cells: Cells, response: Response, pair: Sequence[int], label: str, marked: Any = None) -> Figure:
    """Each square is a mean over the other factors. `marked` says by row which squares get a frame."""
    down, across = columns = [cells.columns[number] for number in pair]
    (rows, tops), means, never = _means(columns, response, ranged=False)
    notes = [
        [_cell_note(mean, count) for mean, count in zip(*row, strict=True)]
        for row in zip(means.tolist(), never.tolist(), strict=True)
    ]
    trace: Trace = {"type": "heatmap", "z": [values(row) for row in means], "text": notes, "xgap": 1, "ygap": 1}
    trace |= {"colorscale": [[0, "#f2f7fb"], [1, BLUE]], "hovertemplate": "%{text}<extra></extra>"}
    trace |= {"texttemplate": "%{text}"} if means.size <= 400 else {}
    framed = set() if marked is None else set(zip(down.at[marked].tolist(), across.at[marked].tolist(), strict=True))
    shapes = [
        {"type": "rect", "x0": x - 0.46, "x1": x + 0.46, "y0": y - 0.44, "y1": y + 0.44, "line": {"color": RED}}
        for y, x in sorted(framed)
    ]
    axes = {"xaxis": _levels_axis(tops), "yaxis": _levels_axis(rows)}
    return figure(f"{label}, mean", [trace], down.name, across.name, height=420, shapes=shapes, **axes)


def _levels_axis(names: Sequence[str]) -> dict[str, Any]:
    return {"tickvals": list(range(len(names))), "ticktext": [*map(text, names)], "zeroline": False, "showgrid": False}


def _means(
    columns: Sequence[Column], response: Response, ranged: bool = True
) -> tuple[list[list[str]], np.ndarray, np.ndarray]:
    """Return each column's level names and, for each combination of them, the mean and how often there was none."""
    names, places = [], []
    for column in columns:
        if ranged and column.graded and len(column.levels) > MOST_POINTS:
            parts = np.array_split(np.array(column.levels), RANGES)
            names.append([f"{part[0]:.3g} to {part[-1]:.3g}" for part in parts])
            places.append(np.repeat(np.arange(RANGES), [len(part) for part in parts])[column.at])
        else:
            names.append([show(level)[:40] for level in column.levels])
            places.append(column.at)
    shape = tuple(map(len, names))
    place = np.ravel_multi_index(tuple(places), shape)
    sums, seen, never = (
        np.bincount(place, weights, int(np.prod(shape))).reshape(shape)
        for weights in (np.where(response.seen, response.values, 0), response.seen, response.never)
    )
    return names, sums / np.where(seen, seen, np.nan), never.astype(int)


def _pareto(analysis: Analysis) -> Figure:
    shown = analysis.effects[:MOST_BARS][::-1]
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": values([abs(effect.size) for effect in shown]),
        "y": list(range(len(shown))),
        "marker": {"color": [BLUE if effect.clear else GREY for effect in shown]},
        "error_x": {"array": values([effect.margin or 0 for effect in shown]), "thickness": 1, "width": 2},
    }
    names = [f"{e.term.name[:60]}{_star(e)} ({'-' if e.size < 0 else '+'})" for e in shown]
    axes: dict[str, Any] = {"yaxis": _levels_axis(names), "xaxis": {"rangemode": "nonnegative"}}
    title = "Pareto: blue stands out from the noise"
    if any(effect.twins for effect in shown):
        title += "; * may as well be an alias"
    return figure(title, [bars], "", "Size of the effect", height=420, **axes)


def _half_normal(analysis: Analysis) -> Figure:
    """Effects that are noise lie on a line through the origin."""
    effects = analysis.effects[::-1]
    quantiles = ndtri(0.5 + 0.5 * (np.arange(len(effects)) + 0.5) / len(effects))
    sizes = np.array([abs(effect.size) for effect in effects])
    names = [text(effect.term.name) + _star(effect) for effect in effects]
    labelled = [effect.clear and len(effects) - at <= MOST_LABELS for at, effect in enumerate(effects)]
    points = {
        "type": "scatter",
        "mode": "markers+text",
        "x": values(sizes),
        "y": values(quantiles),
        "text": [name if wanted else "" for name, wanted in zip(names, labelled, strict=True)],
        "hovertext": names,
        "textposition": ["middle left" if size > sizes[-1] / 2 else "middle right" for size in sizes],
        "marker": {"color": [BLUE if effect.clear else GREY for effect in effects], "size": 8},
    }
    top = np.array([0, quantiles[-1]])
    noise = line("noise", top * np.median(sizes) / ndtri(0.75), top, GREY, dash="dot")
    return figure("Half-normal", [noise, points], "Quantile", "Size of the effect", height=420, showlegend=False)


def _interaction(cells: Cells, response: Response, pair: Sequence[int], label: str) -> Figure:
    across, lines = columns = [cells.columns[number] for number in pair]
    (ticks, names), means, _ = _means(columns, response)
    x = np.arange(len(ticks))
    traces = [
        line(f"{lines.name} = {name}", x, means[:, at], COLOURS[at % len(COLOURS)], mode="lines+markers")
        for at, name in enumerate(names)
    ]
    return figure(f"{across.name} by {lines.name}", traces, label, across.name, height=420, xaxis=_levels_axis(ticks))


def _cell_note(mean: float, never: int) -> str:
    note = "" if np.isnan(mean) else f"{mean:.3g}"
    return f"{note}<br>{never} never" if never else note


def _star(effect: Effect) -> str:
    return "*" if effect.twins else ""
