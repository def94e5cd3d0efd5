"""A contract's verdict: each service's indices against its limits, and the weighted totals.

`grid_share` is not used if the weights already sum to 1 over all services. The total `eta_2014` takes in every
service's QoS by its time, unweighted.
"""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggbench.formats.errors import Problems
from aggbench.verification import indices
from aggbench.verification.contracts import periods
from aggbench.verification.contracts.cautions import cautions
from aggbench.verification.contracts.evidence import Files
from aggbench.verification.contracts.scoring import Scored, score
from aggbench.verification.contracts.terms import Contract, Service
from aggbench.verification.pjm import HOUR, PARTS, SAMPLE_S, pjm_qualified, pjm_scores
from aggbench.verification.report.page import show
from aggbench.verification.responsiveness import grid_responsiveness, response_times, rms_error

MAX_LISTED = 10
LOW_COVERAGE, MIN_REACHED = 0.9, 0.75
_UPPER_LIMITS = ("eta", "epsilon", "ndc", "rms_error", "response_time_s", "response_spread_s")
_LOWER_LIMITS = ("coverage", "slope", "correlation")
Results = dict[str, Any]


@dataclass
class Verdict:
    """`services` and `totals` hold what `aggbench verify --json` prints."""

    passed: bool
    services: dict[str, Results]
    totals: Results
    warnings: list[str]
    scored: dict[str, Scored]

    def samples(self, service: str) -> pd.DataFrame:
        """Return a service's rows: measured, the acceptable range, the error, QoS and the time that each counts for."""
        one = self.scored[service]
        columns = {key: getattr(one, key) for key in ("measured", "low", "high", "error", "qos", "weights_s")}
        return pd.DataFrame(columns, index=one.evidence.clock.times(one.evidence.time_s))

    def __repr__(self) -> str:
        return f"<Verdict: {'passed' if self.passed else 'not passed'}, on {', '.join(self.services)}>"


def judge(contract: Contract, data: Path | pd.DataFrame, source: object, folder: Path) -> Verdict:
    """`source` names the contract in messages, and the files that it names are looked for in `folder`."""
    files, problems = Files(contract, data, folder), Problems(source)
    gathered = {name: files.evidence(terms, f"services.{name}", problems) for name, terms in contract.services.items()}
    del files  # their text is the larger part of the memory
    scored, services, warnings = {}, {}, []
    for name, evidence in gathered.items():
        place = f"services.{name}"
        if evidence and (one := score(contract.services[name], evidence, place, problems)):
            scored[name], services[name] = one, _results(one, place, problems)
            warnings += evidence.warnings
    problems.raise_any()
    passed = all(found["passed"] for found in services.values())
    return Verdict(passed, services, _totals(contract, scored, services), list(dict.fromkeys(warnings)), scored)


def _results(scored: Scored, place: str, problems: Problems) -> Results:
    service, evidence = scored.service, scored.evidence
    due_s, scored_s = float(np.diff(scored.due).sum()), float(scored.weights_s.sum())
    coverage = min(round(scored_s / due_s, 6), 1.0)
    if coverage < LOW_COVERAGE and not service.min_coverage:
        known = f"the data covers only {coverage:.1%} of the time that it is due"
        evidence.warnings.append(f"{place}: {known}; to make that a failure, set min_coverage")
    found, failures = _pjm(scored, place, problems) if service.kind == "pjm" else _indices(scored)
    found["coverage"] = coverage
    failures += _broken_limits(service, found)
    about: Results = {
        "unit": evidence.unit,
        "due_s": round(due_s, 3),
        "gaps": _gaps(scored),
        "columns": evidence.sources,
    }
    doubtful = cautions(scored)
    evidence.warnings += [f"{place}: caution: {text}" for text in doubtful]
    read = {key: asdict(reading) for key, reading in evidence.readings.items()}
    about |= {"read": read, "cautions": doubtful}
    return {"kind": service.kind, "passed": not failures, "failures": failures, **found, **about}


def _indices(scored: Scored) -> tuple[Results, list[str]]:
    service, qos, weights_s = scored.service, scored.qos, scored.weights_s
    found = {
        "eta": indices.performance_index(qos, weights_s),
        "epsilon": indices.non_delivery_index(qos, weights_s),
        "ndc": indices.non_delivery_count(qos),
        "eta_2014": indices.index_2014([qos], [weights_s]),
        "max_qos": float(np.nanmax(qos)),
        "rms_error": rms_error(scored.error, weights_s),
        "violations": _violations(scored),
    }
    failures = []
    if found["ndc"] and (service.max_eta, service.max_epsilon, service.max_ndc) == (None, None, None):
        failures.append(f"{found['ndc']:,} of its samples are past the tolerance, and the contract allows none")
    if service.kind in ("tracking", "fcr"):
        measured, ideal = np.where(weights_s > 0, scored.measured, np.nan), scored.ideal[0]
        slope, correlation = grid_responsiveness(measured, ideal, weights_s)
        times_s, stood_s = response_times(scored.evidence.time_s, measured, ideal, _least_change(scored))
        reached_s = times_s[~np.isnan(times_s)]
        # On a signal that moves faster than the unit, the few changes that were reached would flatter it.
        timed = len(reached_s) >= max(MIN_REACHED * len(times_s), 1)
        found |= {
            "changes": len(times_s),
            "changes_reached": len(reached_s),
            "response_time_s": float(reached_s.mean()) if timed else None,
            "response_spread_s": float(reached_s.std()) if timed else None,
            "slope": None if np.isnan(slope) else slope,
            "correlation": None if np.isnan(correlation) else correlation,
        }
        allowed_s = service.max_response_time_s
        if allowed_s is not None and (missed := np.count_nonzero(np.isnan(times_s) & (stood_s > allowed_s))):
            failures.append(f"{missed:,} of the changes stood for over {allowed_s:g} s and were never delivered")
    return found, failures


def _least_change(scored: Scored) -> np.ndarray:
    """A change counts if it is larger than the tolerance, and comes while the service is scored."""
    tolerance = np.minimum(scored.high - scored.ideal[0], scored.ideal[0] - scored.low)
    return np.where(scored.weights_s > 0, tolerance, np.inf)


def _pjm(scored: Scored, place: str, problems: Problems) -> tuple[Results, list[str]]:
    service, clock, time_s = scored.service, scored.evidence.clock, scored.evidence.time_s
    origin = clock.origin
    past_hour_s = 0.0 if origin is None else origin.minute * 60 + origin.second + origin.microsecond / 1e6
    response = np.where(scored.weights_s > 0, scored.measured, np.nan)
    hours = pjm_scores(time_s + past_hour_s, response, scored.ideal[0], service.score_weights)
    if hours.empty:
        problems.add(
            place, f"has no hour with five minutes of data; PJM's score needs a row at least every {SAMPLE_S} s"
        )
        return {}, []
    if left_out_s := max(scored.weights_s.sum() - hours.samples.sum() * SAMPLE_S, 0) // 60 * 60:
        few = f"{left_out_s / 60:g} min are not scored: an hour needs five minutes of rows at most {SAMPLE_S} s apart"
        scored.evidence.warnings.append(f"{place}: {few}")
    found: Results = {key: round(float(np.average(hours[key], weights=hours.samples)), 12) for key in ("score", *PARTS)}
    found["qualified"] = pjm_qualified(hours.score, service.min_score)
    found["hours"] = [
        {"start": clock.label(hour.pop("start_s") - past_hour_s), "share": hour.pop("samples") / HOUR, **hour}
        for hour in hours.to_dict("records")
    ]
    failed = [hour for hour in found["hours"] if hour["score"] < service.min_score]
    if not failed:
        return found, []
    worst = min(failed, key=lambda hour: hour["score"])
    least = f"the least is {show(worst['score'])}, from {worst['start']}"
    return found, [f"{len(failed)} of {len(hours)} hours score below {service.min_score:g}; {least}"]


def _broken_limits(service: Service, found: Results) -> list[str]:
    broken = []
    for prefix, keys, sign in (("max", _UPPER_LIMITS, 1), ("min", _LOWER_LIMITS, -1)):
        for key in keys:
            if (limit := getattr(service, f"{prefix}_{key}")) is None:
                continue
            if (value := found[key]) is None:
                broken.append(f"{key} cannot be measured on this data, and {prefix}_{key} is {limit:g}")
            elif sign * (value - limit) > 1e-12:
                broken.append(f"{key} is {value:.6g}, and {prefix}_{key} is {limit:g}")
    return broken


def _violations(scored: Scored) -> list[Results]:
    """Return the unbroken stretches past the tolerance that reach the highest QoS."""
    clock, time_s, lengths_s = scored.evidence.clock, scored.evidence.time_s, scored.evidence.lengths_s
    if not len(rows := np.flatnonzero(scored.qos > 1)):
        return []
    firsts = np.flatnonzero(np.append(True, time_s[rows[1:]] > (time_s + lengths_s)[rows[:-1]] + 1e-6))
    highest, listed = np.maximum.reduceat(scored.qos[rows], firsts), []
    for number in np.argsort(-highest, kind="stable")[:MAX_LISTED]:
        own = rows[firsts[number] : firsts[number + 1] if number + 1 < len(firsts) else None]
        peak = own[scored.qos[own].argmax()]
        when = {"start": clock.label(time_s[own[0]]), "duration_s": round(float(scored.weights_s[own].sum()), 3)}
        values = {"measured": scored.measured[peak], "ideal": scored.measured[peak] - scored.error[peak]}
        values["qos"] = scored.qos[peak]
        listed.append({**when, "worst_at": clock.label(time_s[peak]), **{k: float(v) for k, v in values.items()}})
    return listed


def _gaps(scored: Scored) -> list[Results]:
    """Return the longest stretches in which the service was due and could not be scored."""
    evidence, known = scored.evidence, scored.weights_s > 0
    start_s = evidence.time_s[known]
    end_s = start_s + evidence.lengths_s[known]
    breaks = np.flatnonzero(start_s[1:] > end_s[:-1] + 1e-6)
    gaps = periods.without(scored.due, np.column_stack([start_s[np.r_[0, breaks + 1]], end_s[np.r_[breaks, -1]]]))
    lengths_s = np.diff(gaps).ravel().round(3)
    longest = [row for row in np.argsort(-lengths_s, kind="stable")[:MAX_LISTED] if lengths_s[row]]
    return [{"start": evidence.clock.label(gaps[row, 0]), "duration_s": float(lengths_s[row])} for row in longest]


def _totals(contract: Contract, scored: dict[str, Scored], services: dict[str, Results]) -> Results:
    weights = contract.weights()
    totals: Results = {}
    for suffix, sides in (("", ("grid", "owner")), ("_grid", ("grid",)), ("_owners", ("owner",))):
        names = [name for name in weights if contract.services[name].beneficiary in sides]
        shares = np.array([weights[name] for name in names])
        for key in ("eta", "epsilon"):
            each = [services[name][key] for name in names]
            totals[key + suffix] = indices.weighted_index(each, shares / shares.sum()) if shares.any() else None
    each_qos, each_weights_s = ([getattr(scored[name], key) for name in weights] for key in ("qos", "weights_s"))
    return totals | {"eta_2014": indices.index_2014(each_qos, each_weights_s) if weights else None}
