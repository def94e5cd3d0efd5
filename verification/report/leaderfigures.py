"""Figures and tables of an election: each node's states and roles over time, and the terms of office."""

from collections.abc import Sequence

import pandas as pd

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery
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
    text,
    values,
)
from aggbench.verification.report.page import Figure, Table
from aggbench.verification.report.runfigures import Marks, delivery_figure, track, tracks_figure

CRASHED = "crashed"
STATES = {
    "INACTIVE": "#eef0f4",
    "INIT": GREY,
    "NO_COORDINATOR": RED,
    "ELECTION": ORANGE,
    "NO_RESPONSE": YELLOW,
    "WAIT": PURPLE,
    "REGULAR": "#c9e3f5",
    "COORDINATOR": "#5fd0a5",
    CRASHED: INK,
}
ROLES = {
    "absent": "#eef0f4",
    CRASHED: INK,
    "passive": GREY,
    "provider": YELLOW,
    "committer": ORANGE,
    "executer": SKY,
    "lc": BLUE,
}
MAX_NODES = 12
MAX_ROWS = 200
POWER_HEIGHT = 220


def shown_nodes(run: RunFile, names: Sequence[str]) -> list[str]:
    """Return the nodes to draw. Of too many, those that a fault struck come first, then SCs, then LCs."""
    events = run.events
    ranks = [set(events.subject[events.event == "fault_start"])]
    ranks += [set(events.source[events.event == f"{level}_term"]) for level in ("sc", "lc")]
    chosen = set(sorted(names, key=lambda name: [name in rank for rank in ranks])[-MAX_NODES:])
    return [name for name in names if name in chosen]


def states_figure(title: str, run: RunFile, nodes: Sequence[str], marks: Marks, span_s: Sequence[float]) -> Figure:
    """Two tracks per node, one for each level, above the delivered power."""
    traces = []
    for node in nodes:
        for level, label in (("lc", "group"), ("sc", "top")):
            log = _log(run, node, f"{level}_state", "INACTIVE")
            traces += track(f"{node}, {label}", log, run.simulated_s, STATES)
    drawn = tracks_figure(title, traces, marks, xaxis={"range": list(span_s), "anchor": "y2"}, bargap=0.15)
    layout, power = drawn["layout"], delivery_figure("", Delivery.of(run), {})
    plot_px = 20 + 36 * len(nodes) + POWER_HEIGHT
    layout["height"], split = layout["margin"]["t"] + plot_px + 80, POWER_HEIGHT / plot_px
    layout["yaxis"] |= {"domain": [split, 1], "dtick": 1, "tickfont": {"size": 11}, "showgrid": False}
    layout["yaxis2"] = power["layout"]["yaxis"] | {"domain": [0, split - 0.02]}
    drawn["data"] += [_term_marks(run, nodes), *(trace | {"yaxis": "y2"} for trace in power["data"])]
    return drawn


def roles_figure(title: str, run: RunFile, nodes: Sequence[str], marks: Marks) -> Figure:
    """Each node's highest role."""
    traces = []
    for node in nodes:
        log = [(time_s, roles.split()[-1]) for time_s, roles in _log(run, node, "role", "absent")]
        traces += track(node, log, run.simulated_s, ROLES | {"sc": GREEN})
    return tracks_figure(title, traces, marks)


def terms_table(title: str, run: RunFile) -> Table:
    terms = _terms(run)
    rows = [[t.time_s, t.event[:2].upper(), t.subject, t.source, t.detail] for t in terms.head(MAX_ROWS).itertuples()]
    if len(terms) > len(rows):
        rows.append([f"and {len(terms) - len(rows):,} more", "", "", "", ""])
    return Table([f"{title}: from (s)", "Office", "Group", "Node", "Term"], rows)


def _terms(run: RunFile) -> pd.DataFrame:
    return run.events[run.events.event.isin(["lc_term", "sc_term"])]


def _log(run: RunFile, node: str, event: str, first: str) -> list[tuple[float, str]]:
    """Return a node's changes of state or role. A crashed node logs nothing, so its crash and restart are put in."""
    events = run.events
    crashes = [fault["name"] for fault in run.facts["faults"] if fault["kind"] == "crash"]
    crashed = events.event.isin(["fault_start", "fault_end"]) & (events.subject == node) & events.detail.isin(crashes)
    log, down = [(0.0, first)], 0
    for row in events[crashed | ((events.source == node) & (events.event == event))].itertuples():
        if row.source == node:
            log.append((row.time_s, row.detail))
        else:
            down += 1 if row.event == "fault_start" else -1
            if down or log[-1][1] == CRASHED:  # by its own clock, a node may log its start before the restart
                log.append((row.time_s, CRASHED if down else first))
    return log


def _term_marks(run: RunFile, nodes: Sequence[str]) -> Trace:
    terms = _terms(run)
    terms = terms[terms.source.isin(nodes)].head(10 * MAX_ROWS)
    upper = (terms.event == "sc_term").tolist()
    return {
        "type": "scatter",
        "mode": "markers+text",
        "name": "a term begins",
        "x": values(terms.time_s),
        "y": [text(f"{node}, {'top' if sc else 'group'}") for node, sc in zip(terms.source, upper, strict=True)],
        "text": [f"{'SC' if sc else 'LC'} {number}" for number, sc in zip(terms.detail, upper, strict=True)],
        "textposition": "middle right",
        "textfont": {"size": 10, "color": INK},
        "marker": {"symbol": "diamond", "size": 7, "color": INK},
        "hovertemplate": "%{text} from %{x:.3f} s<extra></extra>",
    }
