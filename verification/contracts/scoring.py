"""One service, sample by sample: what was ideal, what was acceptable, and for how long each sample counts."""

from dataclasses import dataclass
from datetime import timezone

import numpy as np

from aggbench.formats.errors import Problems
from aggbench.verification.contracts import periods
from aggbench.verification.contracts.alignment import hold, integral, trailing_range
from aggbench.verification.contracts.evidence import Evidence
from aggbench.verification.contracts.terms import Service
from aggbench.verification.indices import FloatArray, quality_of_service
from aggbench.verification.services import fcr_envelope, fcr_ideal

# What a kind has unless the contract says otherwise.
DEFAULTS = {
    "fcr": {"tolerance_share": 0.01, "response_s": 30.0},
    "powermax": {"tolerance_share": 0.01, "dead_start_s": 900.0, "dead_end_s": 300.0},
}


@dataclass
class Scored:
    """`low` and `high` are the acceptable range. `qos` is NaN, and the weight 0, in a gap and where nothing is due."""

    service: Service
    evidence: Evidence
    measured: FloatArray
    ideal: tuple[FloatArray, FloatArray]  # from and to; one array twice where it is a reference
    low: FloatArray
    high: FloatArray
    error: FloatArray
    qos: FloatArray
    weights_s: FloatArray
    due: FloatArray  # spans


def score(service: Service, evidence: Evidence, place: str, problems: Problems) -> Scored | None:
    """Return None once what is wrong has been added to `problems`."""
    before, values, time_s = len(problems.found), evidence.values, evidence.time_s
    service = _with_defaults(service)
    _check_values(evidence, place, problems)
    due = _due_spans(service, evidence, place, problems)
    if len(problems.found) > before:
        return None
    measured = values["measured"] - values["baseline"] if "baseline" in values else values["measured"]
    ideal, below, above = _fcr(service, evidence) if service.kind == "fcr" else _model(service, evidence, place)
    error = measured - np.clip(measured, *ideal)
    qos = quality_of_service(error, above, below)
    weights_s = integral(due[:, 0], due[:, 1], 1.0, time_s, time_s + evidence.lengths_s).round(6)
    if not weights_s.any():
        end = evidence.clock.label(time_s[-1] + evidence.lengths_s[-1])
        data = f"the data, which runs from {evidence.clock.label(time_s[0])} to {end}"
        advice = "check when it is due or excused"
        if service.dead_start_s or service.dead_end_s:
            advice += f" and its dead times ({service.dead_start_s or 0:g} s, {service.dead_end_s or 0:g} s)"
        problems.add(place, f"is never due: its periods have no overlap in time with {data}; {advice}")
        return None
    unscored = (weights_s == 0) | np.isnan(values.get("active", 0.0)) | np.isnan(qos)
    if unscored.all():
        cure = "check the data for gaps, and that its columns overlap in time"
        problems.add(place, f"none of the rows that are due has every value; {cure}")
        return None
    qos[unscored] = error[unscored] = np.nan
    weights_s[unscored] = 0.0
    first, second, low, high = np.broadcast_arrays(*ideal, ideal[0] - below, ideal[1] + above, time_s)[:4]
    return Scored(service, evidence, measured, (first, second), low, high, error, qos, weights_s, due)


def _with_defaults(service: Service) -> Service:
    given = {key for key, value in service if value is not None}
    if given & {"tolerance", "tolerance_above"}:
        given.add("tolerance_share")
    return service.model_copy(update={k: v for k, v in DEFAULTS.get(service.kind, {}).items() if k not in given})


def _check_values(evidence: Evidence, place: str, problems: Problems) -> None:
    values = evidence.values
    checks = [(key, "is negative", values[key] < 0) for key in values if key.startswith(("tolerance", "bid"))]
    for low, high in (("low", "high"), ("min", "max")):
        if low in values and high in values:
            checks.append((low, f"is above {high}", values[low] > values[high]))
    for key, text, wrong in checks:
        if wrong.any():
            rows = f"in {wrong.sum():,} rows, the first at {evidence.clock.label(evidence.time_s[wrong.argmax()])}"
            problems.add(f"{place}.{key}", f"{text} {rows}; mend the column, or name another")


def _model(
    service: Service, evidence: Evidence, place: str
) -> tuple[tuple[FloatArray, FloatArray], FloatArray, FloatArray]:
    """Return the ideal range, and the tolerance below and above it."""
    values, sides = evidence.values, {"below": ("reference", "low", "min"), "above": ("reference", "high", "max")}
    edges, tolerances = [], []
    for (side, keys), open_end in zip(sides.items(), (-np.inf, np.inf), strict=True):
        edge = next((values[key] for key in keys if key in values), None)
        tolerance = values.get(f"tolerance_{side}", values.get("tolerance"))
        if edge is not None and service.tolerance_share is not None:
            tolerance = np.maximum(0.0 if tolerance is None else tolerance, service.tolerance_share * np.abs(edge))
        if edge is not None and tolerance is None and service.kind != "pjm":
            evidence.warnings.append(f"{place}: has no tolerance {side} the ideal, so QoS there is the error itself")
        edges.append(np.array(open_end) if edge is None else edge)
        tolerances.append(np.array(0.0) if tolerance is None else tolerance)
    below, above = tolerances
    if service.response_s and edges[0].ndim:
        least, most = trailing_range(evidence.time_s, edges[0], service.response_s)
        below, above = below + edges[0] - least, above + most - edges[0]
    return (edges[0], edges[1]), below, above


def _fcr(service: Service, evidence: Evidence) -> tuple[tuple[FloatArray, FloatArray], FloatArray, FloatArray]:
    """The envelope is built on the frequency's own rows too, so a slow meter misses none of its history."""
    time_s, frequency_hz = evidence.time_s, evidence.values["frequency"]
    rows: slice | np.ndarray = slice(None)
    response_s = service.response_s or 0.0
    if own := evidence.own_times.get("frequency"):
        own_s = own[0]
        near = slice(max(np.searchsorted(own_s, time_s[0] - response_s) - 1, 0), np.searchsorted(own_s, time_s[-1]))
        time_s = np.union1d(own_s[near], time_s)
        frequency_hz, rows = hold(*own, time_s), np.searchsorted(time_s, evidence.time_s)
    share = fcr_ideal(frequency_hz, 1.0, service.dead_band_hz, service.full_hz, service.nominal_hz)
    low, high = fcr_envelope(time_s, share, 1.0, response_s, service.tolerance_share or 0.0)
    bid = evidence.values["bid"]
    ideal = share[rows] * bid
    return (ideal, ideal), (share - low)[rows] * bid, (high - share)[rows] * bid


def _due_spans(service: Service, evidence: Evidence, place: str, problems: Problems) -> FloatArray:
    """A period with both its ends stated is due in full, also where the data does not reach. The rest is cut to it."""
    clock, time_s = evidence.clock, evidence.time_s
    whole = np.array([[time_s[0], time_s[-1] + evidence.lengths_s[-1]]])
    found: dict[str, list[FloatArray]] = {"due": [], "excused": [np.empty((0, 2))]}
    reach = [whole]
    for key, spans in found.items():
        for number, period in enumerate(getattr(service, key) or (), 1):
            try:
                spans.append(periods.period_spans(period, clock, *whole[0]))
            except ValueError as error:
                problems.add(f"{place}.{key}[{number}]", str(error))
                continue
            if key == "due" and not period.daily:
                stated = [period.start is not None, period.end is not None]
                spans[-1] = np.where(stated, spans[-1], whole)
                reach.append(spans[-1])
            if period.daily and isinstance(clock.zone, timezone):
                advice = "for local time with its clock changes, set zone at the top of the contract"
                evidence.warnings.append(f"{place}: times of day are taken as {clock.zone}; {advice}")
    due = periods.merged(np.concatenate(found["due"] or [whole]))
    if "active" in evidence.values:
        due = periods.without(due, periods.flagged_spans(evidence.values["active"] == 0, time_s, whole[0, 1]))
    due = due + np.array([service.dead_start_s or 0.0, -(service.dead_end_s or 0.0)])
    return periods.without(due, np.concatenate([*found["excused"], periods.outside(np.concatenate(reach))]))
