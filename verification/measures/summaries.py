"""A run's series and events summed up in single numbers, or by kind of unit."""

from collections import Counter
from collections.abc import Callable
from typing import Any, TypedDict

import numpy as np

from aggbench.formats.runfile.facts import FaultFacts
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.indices import non_delivery_count, non_delivery_index, performance_index
from aggbench.verification.measures.labels import Number
from aggbench.verification.responsiveness import rms_error

HOURS = "Time (h)"
FAULT_TITLES = {
    "cut": "cut of {whom}",
    "cut-up": "cut from {whom}",
    "cut-down": "cut to {whom}",
    "loss": "{loss:g} % loss at {whom}",
    "delay": "{delay_s:g} s delay at {whom}",
    "crash": "crash of {whom}",
    "partition": "partition of {whom}",
}
ROLE_TITLES = {"sc": "SC", "lc": "LC", "executer": "executer", "access": "access point"}


class Indices(TypedDict):
    eta: Number
    epsilon: Number
    ndc: int | None


def number(reduce: Callable[..., Any], values: np.ndarray) -> float | None:
    """Reduce the known values to one; None if there are none."""
    known = values[~np.isnan(values)]
    return float(reduce(known)) if known.size else None


def rms(values: np.ndarray) -> float | None:
    return number(rms_error, values)


def indices(qos: np.ndarray) -> Indices:
    """Return `eta`, `epsilon` and `ndc`; None for a service that was never due."""
    if np.isnan(qos).all():
        return {"eta": None, "epsilon": None, "ndc": None}
    return {"eta": performance_index(qos), "epsilon": non_delivery_index(qos), "ndc": non_delivery_count(qos)}


def of_kind(run: RunFile, kind: str) -> np.ndarray:
    return np.array(run.facts["units"]["kind"]) == kind


def kind_series(run: RunFile, name: str, kind: str, reduce: Callable[..., Any] = np.sum) -> np.ndarray:
    """Reduce a series of the units over those of one kind, at each time."""
    chosen = of_kind(run, kind)
    rows = [
        reduce(block[:, chosen].astype(float), axis=1) if chosen.any() else np.full(len(block), np.nan)
        for block in run.blocks(name)
    ]
    return np.concatenate([np.empty(0), *rows])


def unmet_kwh(run: RunFile) -> float:
    """Return the energy that EVs lacked of a full charge, summed over their departures."""
    units, time_s = run.facts["units"], run.time_s("units")
    departures = [(unit, trip[0]) for unit, trips in enumerate(units["trips"]) for trip in trips]
    if not departures:
        return 0.0
    unit, at_s = np.array(departures).reshape(-1, 2).T
    unit, rows = unit.astype(int), np.searchsorted(time_s, at_s - 1e-6)
    full, capacity_kwh = (np.array(units[key], dtype=float)[unit] for key in ("max_soc", "capacity_kwh"))
    total_kwh, first = 0.0, 0
    for block in run.blocks("units/state"):
        here = (first <= rows) & (rows < first + len(block))
        lack_kwh = (full[here] - block[rows[here] - first, unit[here]]) * capacity_kwh[here]
        total_kwh += float(np.maximum(lack_kwh.round(3), 0).sum())  # the charge is stored to seven digits
        first += len(block)
    return total_kwh


def fault_titles(run: RunFile) -> dict[str, str]:
    """Say what each fault is, such as `crash of node-12 (SC)`, by its key in the scenario. No two titles are alike."""
    titles: dict[str, str] = {}
    seen: Counter[str] = Counter()
    for fault in run.facts["faults"]:
        title = FAULT_TITLES[fault["kind"]].format(
            whom=_whom(run, fault), loss=100 * fault["loss"], delay_s=fault["delay_ms"] / 1000
        )
        if fault["peers"] and _given(run, fault).get("peer"):
            title += f" (link with {_listed(fault['peers'])})"
        seen[title] += 1
        titles[fault["name"]] = title if seen[title] == 1 else f"{title} ({seen[title]})"
    return titles


def _whom(run: RunFile, fault: FaultFacts) -> str:
    """A role, such as `aggregator-1/sc`, is named with the node that held it."""
    events, targets = run.events, fault["targets"]
    names = events.subject[(events.event == "fault_start") & (events.detail == fault["name"])].tolist() or targets
    for given in (_given(run, fault).get("target"), *targets):
        role = str(given).rpartition("/")[2]
        if len(targets) == 1 and names != [given] and role in ROLE_TITLES:
            return f"{names[0]} ({ROLE_TITLES[role]})"
    return _listed([name for name in names if name.removesuffix("/units") not in set(names) - {name}])


def _given(run: RunFile, fault: FaultFacts) -> dict[str, object]:
    """Return the fault as the scenario has it."""
    return run.settings["faults"].get(fault["name"], {})


def _listed(names: list[str]) -> str:
    return f"{names[0]} and {len(names) - 1} more" if len(names) > 2 else " and ".join(names)


def fault_marks(run: RunFile, unit_s: float = 1.0) -> dict[str, float | None]:
    """Return the faults' starts and ends, as marks for a figure whose time is in so many seconds."""
    marks, titles = {}, fault_titles(run)
    for fault in run.facts["faults"]:
        title = titles[fault["name"]]
        for label, time_ms in ((title, fault["at_ms"]), (f"{title} ends", fault["end_ms"])):
            marks[label] = time_ms / 1000 / unit_s if time_ms / 1000 < run.simulated_s else None
    return marks


def crash_spans(run: RunFile, entity: str) -> list[tuple[float, float]]:
    """Return the start and the end of each crash that names this entity."""
    crashes = [fault for fault in run.facts["faults"] if fault["kind"] == "crash" and entity in fault["targets"]]
    spans = [(fault["at_ms"] / 1000, min(fault["end_ms"] / 1000, run.simulated_s)) for fault in crashes]
    return [(start_s, end_s) for start_s, end_s in spans if start_s < end_s]


def count_events(run: RunFile, event: str) -> int:
    return int((run.events.event == event).sum())
