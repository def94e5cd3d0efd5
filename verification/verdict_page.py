"""The report on a contract."""

from typing import Any

import numpy as np

from aggbench.verification.alignment import EPSILON_S, integral
from aggbench.verification.figures import BLUE, INK, MAX_POINTS, RED, band, figure, line, peaks, values
from aggbench.verification.page import Figure, Finding, Page, Section, Table, show
from aggbench.verification.scoring import Scored
from aggbench.verification.verdict import Results, Verdict

LABELS = {
    "kind": "Kind",
    "passed": "Passed",
    "eta": "Performance index, eta",
    "epsilon": "Non-delivery index, epsilon",
    "ndc": "Samples past the tolerance, NDC",
    "eta_2014": "The 2014 index",
    "max_qos": "Worst QoS",
    "score": "PJM's score",
    "accuracy": "Its accuracy",
    "delay": "Its delay",
    "precision": "Its precision",
    "qualified": "Three hours in a row passed",
    "coverage": "Coverage",
    "unit": "Unit",
    "rms_error": "Accuracy, as RMS error",
    "changes": "Changes of the ideal",
    "changes_reached": "Of them delivered to 90 %",
    "response_time_s": "Their mean response time (s)",
    "response_spread_s": "Its standard deviation (s)",
    "slope": "Slope against the ideal",
    "correlation": "Correlation with the ideal",
}
# With plotly itself, these keep the file under 10 MB.
MAX_DRAWN, POINTS_IN_ALL, MAX_HOURS_LISTED = 24, 9000, 100


def results_table(verdict: Verdict) -> Table:
    found = verdict.services.values()
    keys = [key for key in LABELS if any(one.get(key) is not None for one in found)]
    return Table(["", *verdict.services], [[LABELS[key], *(one.get(key) for one in found)] for key in keys])


def findings(verdict: Verdict) -> list[Finding]:
    failed = [name for name, found in verdict.services.items() if not found["passed"]]
    said = [
        Finding("Verdict", f"The contract was {'not met, in ' + ', '.join(failed) if failed else 'met'}.", not failed)
    ]
    for name, found in verdict.services.items():
        keys = ("score",) if found["kind"] == "pjm" else ("eta", "epsilon")
        figures = " and ".join(f"{key} is {show(found[key])}" for key in keys)
        covered = f"the data covers {show(round(100 * found['coverage'], 2))} % of the time that it is due"
        outcome = "Passed" if found["passed"] else f"Failed: {'; '.join(found['failures'])}"
        said.append(Finding(name, f"{outcome}. Its {figures}, and {covered}.", found["passed"]))
    if sum("eta" in found for found in verdict.services.values()) > 1:
        totals = verdict.totals
        parts = [
            f"{label} eta is {show(totals[f'eta{side}'])} and epsilon {show(totals[f'epsilon{side}'])}."
            for label, side in (("In all,", ""), ("To the grid,", "_grid"), ("To owners,", "_owners"))
            if not side or None not in (totals["eta_grid"], totals["eta_owners"])
        ]
        said.append(Finding("Weighted", f"{' '.join(parts)} The 2014 index is {show(totals['eta_2014'])}."))
    return said


def verdict_page(verdict: Verdict, title: str) -> Page:
    drawn = sorted(verdict.services, key=lambda name: verdict.services[name]["passed"])[:MAX_DRAWN]
    points = min(MAX_POINTS // 2, POINTS_IN_ALL // len(drawn))
    meaning = "Eta runs from 0 (perfect) to 1, and epsilon is 0 unless the tolerance is broken. Gaps are not scored."
    sections = [Section("Results", meaning, tables=[results_table(verdict)])]
    for name, scored in verdict.scored.items():
        if name in drawn:
            sections.insert(-1, _section(name, scored, verdict.services[name], points))
    if len(drawn) < len(verdict.services):
        sections[-1].text += f" Only {MAX_DRAWN} services are drawn, and those that failed come first."
    return Page(title, [*findings(verdict), *(Finding("Note", text) for text in verdict.warnings[:50])], sections)


def _section(name: str, scored: Scored, found: Results, points: int) -> Section:
    tables = []
    if violations := found.get("violations"):
        header = ["Worst violations, from", "Lasting (s)", "Worst at", "Measured", "Ideal", "QoS"]
        tables.append(Table(header, [list(violation.values()) for violation in violations]))
    if hours := found.get("hours"):
        lowest = sorted(range(len(hours)), key=lambda row: hours[row]["score"])[:MAX_HOURS_LISTED]
        first = "Hour from" if len(lowest) == len(hours) else "Lowest hours, from"
        header = [first, "Share with data", "Score", "Accuracy", "Delay", "Precision"]
        tables.append(Table(header, [list(hours[row].values()) for row in sorted(lowest)]))
    if found["gaps"]:
        tables.append(Table(["Longest gaps, from", "Lasting (s)"], [list(gap.values()) for gap in found["gaps"]]))
    terms = scored.service.model_dump(exclude_none=True, exclude_defaults=True, mode="json")
    rows = [[key, _term(found["columns"].get(key), value)] for key, value in terms.items()]
    tables.append(Table(["Term", "As applied"], rows))
    text = f"Due for {show(found['due_s'])} s. A QoS of 0 is perfect, and up to 1 is within the contract."
    return Section(name, "" if hours else text, _figures(scored, found, points), tables)


def _term(source: str | None, value: Any) -> str:
    if source:
        return source + (f", times {value['scale']:g}" if "scale" in value else "")
    if isinstance(value, dict):
        return show(value["value"]) if "value" in value else " ".join(f"{k} {show(v)}" for k, v in value.items())
    if isinstance(value, list):
        return "; ".join([*(_term(None, item) for item in value[:20]), *["..."] * (len(value) > 20)])
    return show(value)


def _figures(scored: Scored, found: Results, points: int) -> list[Figure]:
    evidence, (least, most) = scored.evidence, scored.ideal
    time_s, end_s = evidence.time_s, evidence.time_s + evidence.lengths_s
    before_gap = np.append(time_s[1:] > end_s[:-1] + EPSILON_S, False)
    rows = peaks(scored.measured, scored.qos, before_gap, points=points)
    # Lines must break where rows are absent, so each drawn row before a gap is followed by a blank one.
    breaks = np.flatnonzero(before_gap[rows]) + 1
    x = _axis(scored, np.insert(time_s[rows], breaks, end_s[rows[breaks - 1]]))
    due = integral(scored.due[:, 0], scored.due[:, 1], 1.0, time_s[rows], end_s[rows]) > EPSILON_S

    def drawn(series: np.ndarray, shown: Any = True) -> np.ndarray:
        return np.insert(np.where(shown & np.isfinite(series[rows]), series[rows], np.nan), breaks, np.nan)

    measured, zone = drawn(scored.measured), evidence.clock.zone if evidence.clock.zone_known else None
    x_title = "Time (s)" if evidence.clock.origin is None else f"Time ({zone})" if zone else "Time"
    traces = []
    if "hours" not in found:
        low, high = drawn(scored.low, due), drawn(scored.high, due)
        known = np.concatenate([measured, low, high])
        floor, ceiling = (
            np.where(np.isnan(low) & np.isnan(high), np.nan, edge(known)) for edge in (np.nanmin, np.nanmax)
        )
        traces += _area("acceptable", x, np.where(np.isnan(low), floor, low), np.where(np.isnan(high), ceiling, high))
    edges = [least] if scored.service.kind in ("tracking", "fcr", "pjm") else [least, most]
    for number, edge in enumerate(edge for edge in edges if np.isfinite(edge).any()):
        traces.append(line("ideal", x, drawn(edge, due), INK, steps=True, showlegend=not number, legendgroup="ideal"))
    traces.append(line("measured", x, measured, BLUE))
    if "hours" in found:
        return [
            figure("Measured against the signal", traces, evidence.unit or "", x_title),
            _hours(scored, found, x_title),
        ]
    qos = drawn(scored.qos)
    marks = {"mode": "markers", "marker": {"color": RED, "size": 5}}
    traces.append({"name": "past the tolerance", "x": values(x[qos > 1]), "y": values(measured[qos > 1]), **marks})
    quality = [line("QoS", x, qos, RED), line("limit", x[[0, -1]], [1, 1], INK, dash="dot")]
    return [
        figure("Measured against ideal and acceptable", traces, evidence.unit or "", x_title),
        figure("Quality of service", quality, "Error in tolerances", x_title),
    ]


def _area(name: str, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[dict[str, Any]]:
    """Plotly fills across a blank, so the band is pinched shut where nothing is due."""
    blank = np.isnan(low + high)
    latest = np.maximum.accumulate(np.where(blank, 0, np.arange(len(x))))
    return band(name, x, low[latest], np.where(blank, low[latest], high))


def _hours(scored: Scored, found: Results, x_title: str) -> Figure:
    hours = found["hours"]
    rows = peaks(np.array([hour["score"] for hour in hours]), points=500)
    x = [start[:19] if isinstance(start := hours[row]["start"], str) else start for row in rows]
    scores, mark = [hours[row]["score"] for row in rows], scored.service.min_score
    colours = [BLUE if score >= mark else RED for score in scores]
    bars = {"type": "bar", "name": "score", "x": x, "y": values(scores), "marker": {"color": colours}}
    limit = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": mark, "y1": mark, "line": {"dash": "dot"}}
    return figure("Each hour's score, and the pass mark", [bars], "Score", x_title, shapes=[limit])


def _axis(scored: Scored, time_s: np.ndarray) -> np.ndarray:
    clock = scored.evidence.clock
    return time_s if clock.origin is None else clock.times(time_s).tz_localize(None).to_numpy()
