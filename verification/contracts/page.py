"""The report on a contract."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.formats.series.times.steps import EPSILON_S
from aggbench.verification.contracts.alignment import integral
from aggbench.verification.contracts.judging import Results, Verdict
from aggbench.verification.contracts.scoring import Scored
from aggbench.verification.contracts.terms import KEYS
from aggbench.verification.report.figures import BLUE, INK, MAX_POINTS, RED, Trace, band, figure, line, peaks, values
from aggbench.verification.report.page import Figure, Finding, Page, Section, Table, show

LABELS = {
    "kind": "Kind",
    "passed": "Passed",
    "eta": "Error, eta (0 is perfect)",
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
MAX_DRAWN, POINTS_IN_ALL, MAX_HOURS_LISTED = 24, 8000, 100
CLOSE_UP_ROWS = 100  # on either side


def results_table(verdict: Verdict) -> Table:
    found = verdict.services.values()
    keys = [key for key in LABELS if any(one.get(key) is not None for one in found)]
    return Table(["", *verdict.services], [[LABELS[key], *(one.get(key) for one in found)] for key in keys])


def readings_table(services: Mapping[str, Results]) -> Table:
    """Return how each column was read. One that several services share is listed once."""
    rows = {
        (
            f"{read['column']} in {read['file']}",
            f"{read['unit']}, {read['unit_from']}" if read["unit"] else "none stated",
            *(read[key] for key in ("zone", "times", "rows")),
        ): None
        for found in services.values()
        for read in found["read"].values()
    }
    return Table(["Column, as read", "Unit", "Zone", "A time is", "Rows"], [list(row) for row in rows])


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
        said += [Finding("Caution", f"In {name}, {text}.", False) for text in found["cautions"]]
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
    notes = [text for text in verdict.warnings if ": caution: " not in text]
    return Page(title, [*findings(verdict), *(Finding("Note", text) for text in notes[:50])], sections)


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
    service = scored.service
    implied = {key: getattr(service, key) for key in KEYS[service.kind][1]}
    terms = service.model_dump(exclude_none=True, exclude_unset=True, mode="json")
    terms = {key: value for key, value in (terms | implied | terms).items() if value is not None}
    rows = [[key, _term(found["columns"].get(key), value)] for key, value in terms.items()]
    tables += [Table(["Term", "As applied"], rows), readings_table({name: found})]
    text = f"Due for {show(found['due_s'])} s. A QoS of 0 is perfect, and up to 1 is within the contract."
    return Section(name, "" if hours else text, _figures(scored, found, points), tables)


def _term(source: str | None, value: Any) -> str:
    if source:
        return source + "".join(
            f", {key} {value[key]:g}" for key in ("scale", "shift_s", "max_gap_s") if value.get(key)
        )
    if isinstance(value, dict):
        return show(value["value"]) if "value" in value else " ".join(f"{k} {show(v)}" for k, v in value.items())
    if isinstance(value, list):
        shown = "; ".join(_term(None, item) for item in value[:20])
        return f"{shown}; ..." if len(value) > 20 else shown
    return show(value)


def _figures(scored: Scored, found: Results, points: int) -> list[Figure]:
    whole = _Drawing(scored, slice(0, None), points)
    if "hours" in found:
        return [whole.measurement("Measured against the signal"), _hours(scored, found, whole.x_title)]
    quality = [
        line("QoS", whole.x, whole.drawn(scored.qos), RED),
        line("limit", whole.x[[0, -1]], [1, 1], INK, dash="dot"),
    ]
    figures = [
        whole.measurement("Measured against ideal and acceptable"),
        figure("Quality of service", quality, "Error in tolerances", whole.x_title),
    ]
    if found["ndc"] and len(scored.qos) > 4 * CLOSE_UP_ROWS:
        worst = int(np.nanargmax(scored.qos))
        near = _Drawing(scored, slice(max(worst - CLOSE_UP_ROWS, 0), worst + CLOSE_UP_ROWS), points)
        figures.append(near.measurement("Around the worst violation"))
    return figures


class _Drawing:
    """Some of a service's rows, thinned to their peaks. Lines break where rows are absent."""

    def __init__(self, scored: Scored, part: slice, points: int) -> None:
        self.scored, clock, time_s = scored, scored.evidence.clock, scored.evidence.time_s
        end_s = time_s + scored.evidence.lengths_s
        before_gap = np.append(time_s[1:] > end_s[:-1] + EPSILON_S, False)
        shaping = scored.measured, scored.qos, scored.ideal[0], before_gap
        self._rows = rows = part.start + peaks(*(series[part] for series in shaping), points=points)
        self._breaks = np.flatnonzero(before_gap[rows]) + 1
        self._due = integral(scored.due[:, 0], scored.due[:, 1], 1.0, time_s[rows], end_s[rows]) > EPSILON_S
        self.x, self.x_title = np.insert(time_s[rows], self._breaks, end_s[rows[self._breaks - 1]]), "Time (s)"
        if clock.origin is not None:
            self.x = clock.times(self.x).tz_localize(None).to_numpy()
            self.x_title = f"Time ({clock.zone})" if clock.zone_known else "Time"

    def drawn(self, series: np.ndarray, while_due: bool = False) -> np.ndarray:
        shown = np.isfinite(series[self._rows]) & (self._due | (not while_due))
        return np.insert(np.where(shown, series[self._rows], np.nan), self._breaks, np.nan)

    def measurement(self, title: str) -> Figure:
        scored, x, kind = self.scored, self.x, self.scored.service.kind
        measured, traces = self.drawn(scored.measured), []
        if kind != "pjm":
            low, high = self.drawn(scored.low, True), self.drawn(scored.high, True)
            known, free = np.concatenate([measured, low, high]), np.isnan(low) & np.isnan(high)
            # A cap's open side is drawn to the edge of the data.
            low, high = np.fmax(low, np.nanmin(known)), np.fmin(high, np.nanmax(known))
            traces += _area("acceptable", x, np.where(free, np.nan, low), high)
        edges = scored.ideal[:1] if kind in ("tracking", "fcr", "pjm") else scored.ideal
        for number, edge in enumerate(edge for edge in edges if np.isfinite(edge).any()):
            style: dict[str, Any] = {"steps": True, "showlegend": not number, "legendgroup": "ideal"}
            traces.append(line("ideal", x, self.drawn(edge, True), INK, **style))
        traces.append(line("measured", x, measured, BLUE))
        if kind != "pjm":
            past, marks = self.drawn(scored.qos) > 1, {"mode": "markers", "marker": {"color": RED, "size": 4}}
            traces.append({"name": "past the tolerance", "x": values(x[past]), "y": values(measured[past]), **marks})
        return figure(title, traces, scored.evidence.unit or "", self.x_title)


def _area(name: str, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[Trace]:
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
