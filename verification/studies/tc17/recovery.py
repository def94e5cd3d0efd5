"""TC17's times and deviations for one fault."""

from typing import Annotated, TypedDict

import numpy as np
import pandas as pd

from aggbench.formats.runfile.facts import FaultFacts
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.bridge import bridge_s, setpoint_wait_s
from aggbench.verification.measures.delivery import Delivery, stretches
from aggbench.verification.measures.labels import Number
from aggbench.verification.measures.realtime import lag_s, reading_age_s
from aggbench.verification.studies.tc17.reach import merit_blocks

LOG_RESOLUTION_S = 0.001
ACCURACY = 0.1
ROUND_S = 0.05  # activations sent this close together are one round
COMPARABLE = 2.0  # times the deviation before the fault


class Recovery(TypedDict, total=False):
    fault_s: Annotated[Number, "Fault at, t2 (s)"]
    detection_s: Annotated[Number, "Detection, t3 - t2 (s)"]
    """From t2 to the dispatch unit's first `unresponsive` event on the target. An alarm belongs to the earliest fault
    in force that can have caused it, or else to the last that ended."""
    reschedule_s: Annotated[Number, "Rescheduling, t4 - t2 (s)"]
    """From t2 to the last `ack` to the first round of `activate` messages after t3."""
    restoration_s: Annotated[Number, "Restoration (s)"]
    """From t2 until delivery is back in the band, from t4 on. It must stay there for `service.hold_s` in which the
    fault bites or is over. With no t4, the search starts when the power itself caught up with the request."""
    detection_uncertainty_s: Annotated[Number, "Uncertainty of detection (s)"]
    """The clock error, plus 1 ms for the log's resolution."""
    restoration_uncertainty_s: Annotated[Number, "Uncertainty of restoration (s)"]
    """The same, plus one electrical step where a sample decides the time."""
    accuracy_ok: Annotated[bool | None, "Times good to 10 %"]
    """Whether each uncertainty is within 10 % of its time. If not, the report says what to change."""
    classification: Annotated[str, "Fault classed as"]
    """`none`, `temporary` or `permanent`, from the dispatch unit's events. An alarm that is still open at the end
    counts as `temporary`."""
    rms_before_kw: Annotated[Number, "RMS deviation before the fault (kW)"]
    """The RMS of delivered less requested, from when the service has settled after t1 until t2."""
    rms_fault_kw: Annotated[Number, "RMS deviation from t2 on (kW)"]
    """The same from t2 to the end."""
    rms_recovery_kw: Annotated[Number, "RMS deviation in recovery (kW)"]
    """The same from t3 until restored."""
    rms_restored_kw: Annotated[Number, "RMS deviation once restored (kW)"]
    """The same once restored."""
    comparable: Annotated[bool | None, "Comparable to before"]
    """Whether `rms_restored_kw` is at most twice `rms_before_kw`. It also holds if that RMS is at most half the mean
    tolerance, leaving out the response time after each large step of the request."""
    exercised: Annotated[bool | None, "Fault exercised"]
    """Whether the fault struck something with a share to lose, and then bit or was over for `service.hold_s`. A fault
    *bites* while the merit order would ask the stranded aggregator for something else than it delivers, or than at t2,
    by over twice the tolerance."""
    out_of_band_s: Annotated[Number, "Out of the band after t2 (s)"]
    """The time outside the band after t2, so that a later relapse shows."""
    unserved_kwh: Annotated[Number, "Under-delivered after t2 (kWh)"]
    """The energy short of the request after t2."""
    excess_kwh: Annotated[Number, "Over-delivered after t2 (kWh)"]
    """The energy beyond it."""


def fault_metrics(
    run: RunFile, delivery: Delivery, fault: FaultFacts, alarms: pd.DataFrame, settled_s: float
) -> Recovery:
    """Measure one fault, given its own alarms. `settled_s` is when the service had settled after t1."""
    clock_s = run.settings["ict"]["clock_error_ms"] / 1000
    t2 = fault["at_ms"] / 1000
    t3 = None if alarms.empty else float(alarms.time_s.iloc[0])
    t4 = None if t3 is None else _confirmed_s(run, max(t3 - clock_s, t2), set(alarms.subject) | set(fault["targets"]))
    bites, mattered = _bites(run, delivery, fault)
    counts = bites | (delivery.time_s >= fault["end_ms"] / 1000)
    followed_s = None if t4 is not None else _followed_s(delivery, bites, t2)
    restored_s, sampling_s = _restored_s(delivery, counts, t4 or followed_s or t2, run.settings["service"]["hold_s"])
    if followed_s is not None:
        sampling_s = sampling_s or delivery.step_s
    metering_s = sampling_s + reading_age_s(run) if sampling_s else 0.0

    times = {"detection": _since(t3, t2), "restoration": _since(restored_s, t2)}

    def timing_s(until_s: float | None) -> float:
        return clock_s + LOG_RESOLUTION_S + lag_s(run, t2, until_s) + bridge_s(run, t2, until_s)

    uncertainty = {"detection": timing_s(t3), "restoration": timing_s(restored_s) + setpoint_wait_s(run) + metering_s}
    # A service that never left the band has no restoration time to be uncertain about.
    measured = [
        uncertainty[key] <= ACCURACY * time
        for key, time in times.items()
        if time is not None and (time or key == "detection")
    ]
    before_kw, restored_kw = delivery.rms_kw(settled_s, t2), delivery.rms_kw(restored_s)
    comparable = None
    if before_kw is not None and restored_kw is not None:
        steady_kw = delivery.rms_kw(restored_s, steady=True)
        small = steady_kw is not None and steady_kw <= delivery.tolerance_kw[delivery.time_s >= t2].mean() / 2
        comparable = bool(small or restored_kw <= COMPARABLE * before_kw)
    return {
        "fault_s": t2,
        "detection_s": times["detection"],
        "reschedule_s": _since(t4, t2),
        "restoration_s": times["restoration"],
        "detection_uncertainty_s": None if t3 is None else round(uncertainty["detection"], 6),
        "restoration_uncertainty_s": None if restored_s is None else round(uncertainty["restoration"], 6),
        "accuracy_ok": all(measured) if measured else None,
        "classification": _classification(run, alarms),
        "rms_before_kw": before_kw,
        "rms_fault_kw": delivery.rms_kw(t2),
        "rms_recovery_kw": delivery.rms_kw(t3, np.inf if restored_s is None else restored_s),
        "rms_restored_kw": restored_kw,
        "comparable": comparable,
        "exercised": mattered
        and bool(delivery.weights_s(t2)[counts].sum() >= run.settings["service"]["hold_s"] - 1e-6),
        **delivery.totals(t2),
    }


def alarms_with_causes(run: RunFile) -> pd.DataFrame:
    """Return the `unresponsive` events, each with the name of the one `fault` that it goes to, or None.

    Of the faults that can have caused one, it goes to a fault that is still in force, the earliest first; a mere loss
    of messages comes last. If all are over, it goes to the last to end.
    """
    alarms = run.events[(run.events.source == "dispatch") & (run.events.event == "unresponsive")]

    def cause(subject: str, time_s: float) -> str | None:
        def rank(fault: FaultFacts) -> tuple[bool, bool, float]:
            over = fault["end_ms"] / 1000 <= time_s
            return fault["kind"] == "loss", over, -fault["end_ms"] if over else fault["at_ms"]

        possible = [fault for fault in run.facts["faults"] if _can_cause(run, fault, subject, time_s)]
        return min(possible, key=rank)["name"] if possible else None

    return alarms.assign(fault=[cause(*alarm) for alarm in zip(alarms.subject, alarms.time_s, strict=True)])


def _can_cause(run: RunFile, fault: FaultFacts, subject: str, time_s: float) -> bool:
    """A detector needs time, so an alarm may come up to two timeouts after the fault's end."""
    grace_s = 2 * run.facts["timeout_s"] + fault["delay_ms"] / 1000
    start_s = (fault["at_ms"] - run.settings["ict"]["clock_error_ms"]) / 1000
    silenced = fault["targets"] if "dispatch" not in fault["targets"] else fault["peers"] or [subject]
    return subject in silenced and start_s <= time_s <= fault["end_ms"] / 1000 + grace_s


def _since(time_s: float | None, t2: float) -> float | None:
    return None if time_s is None else round(max(time_s - t2, 0.0), 3)


def _confirmed_s(run: RunFile, from_s: float, silent: set[str]) -> float | None:
    """Return t4: the last ack to the first round of activations from t3 on. A retry's ack counts."""
    log = run.messages(("activate", "ack"), from_s - 1e-6)
    kind, sender, receiver = log.kind.array, log.sender.array, log.receiver.array
    sent_s, delivered_s, seq = (log[name].to_numpy() for name in ("sent_s", "delivered_s", "seq"))
    orders = np.flatnonzero((kind == "activate") & (sender == "dispatch") & ~receiver.isin(list(silent)))
    if not len(orders):
        return None
    first_round = {receiver[row]: row for row in orders[sent_s[orders] <= sent_s[orders[0]] + ROUND_S][::-1]}
    acks = (kind == "ack") & (receiver == "dispatch") & ~np.isnan(delivered_s)
    confirmed_s = max(
        delivered_s[acks & (sender == name) & (seq >= seq[row]) & (sent_s > sent_s[row])].min(initial=np.inf)
        for name, row in first_round.items()
    )
    return None if np.isinf(confirmed_s) else float(confirmed_s)


def _bites(run: RunFile, delivery: Delivery, fault: FaultFacts) -> tuple[np.ndarray, bool]:
    """Tell in which steps doing nothing about a fault would miss the request by over twice the tolerance.

    Also tell whether it mattered at all: it bit, or what it struck had a share to lose.
    """
    time_s, tolerance_kw = delivery.time_s, delivery.tolerance_kw
    at_cut = max(int(np.searchsorted(time_s, fault["at_ms"] / 1000)) - 1, 0)
    due_kw, given_kw = _stranded_kw(run, delivery, fault, at_cut)
    bites = np.fmax(abs(due_kw - given_kw), abs(due_kw - given_kw[at_cut])) > 2 * tolerance_kw
    during = (time_s >= time_s[at_cut]) & (time_s < fault["end_ms"] / 1000)
    return bites & during, bool((bites | (due_kw > tolerance_kw) | (abs(given_kw) > tolerance_kw))[during].any())


def _stranded_kw(run: RunFile, delivery: Delivery, fault: FaultFacts, at_cut: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what the merit order would ask of all that a fault puts out of reach, and what that delivered."""
    targets, rows = set(fault["targets"]), len(delivery.time_s)
    if targets & {"dispatch", "dso"}:
        targets = set(fault["peers"] or ())
        if not targets or targets & {"dispatch", "dso"}:
            return delivery.requested_kw, delivery.delivered_kw
    names, units = run.columns("units/fleet_kw"), run.facts["units"]
    fleets = {name for name in names if {name, f"{name}/units"} & targets}
    blocks = merit_blocks(run.facts["offers"], delivery.requested_kw, dict.fromkeys(names, np.full(rows, np.inf)))
    due_kw = sum((kw for offer, kw in blocks if offer["aggregator"] in fleets), np.zeros(rows))
    given_kw = sum((run.series("units/fleet_kw", names.index(name))[:rows] for name in sorted(fleets)), np.zeros(rows))
    for column, (name, owner) in enumerate(zip(units["name"], units["aggregator"], strict=True)):
        if name in targets and owner not in fleets:  # a single unit is due to go on as it was
            relief_kw = (run.series("units/neutral_kw", column) - run.series("units/power_kw", column))[:rows]
            relief_kw = relief_kw * units["effect"][column] if "effect" in units else relief_kw
            due_kw, given_kw = due_kw + relief_kw[at_cut], given_kw + relief_kw
    return due_kw, given_kw


def _followed_s(delivery: Delivery, bites: np.ndarray, t2: float) -> float | None:
    """With no alarm to go by: when the power itself caught up, if the fault's first bite had put it off the request."""
    off = abs(delivery.error_kw) > delivery.tolerance_kw
    spells = [(start, end) for start, end in stretches(off & (delivery.time_s >= t2)) if bites[end - 1]]
    if not spells or delivery.time_s[spells[0][0]] > delivery.time_s[bites][0] + delivery.service["response_s"]:
        return None
    return float(delivery.time_s[spells[0][1] - 1] + delivery.step_s)


def _restored_s(delivery: Delivery, counts: np.ndarray, from_s: float, hold_s: float) -> tuple[float | None, float]:
    """Return when the first stretch in the band that proves something starts, and how far the samples leave that open.

    A sample that a device left out neither breaks a stretch nor adds to it.
    """
    weights_s = delivery.weights_s(from_s)
    first = int(weights_s.astype(bool).argmax()) if len(weights_s) else 0
    for start, end in stretches((delivery.in_band | np.isnan(delivery.delivered_kw)) & (weights_s > 0)):
        inside = delivery.in_band[start:end]
        if weights_s[start:end][counts[start:end] & inside].sum() >= hold_s - 1e-6:
            gap = int(inside.argmax())
            if start + gap == first:
                return from_s, 0.0
            return float(delivery.time_s[start + gap]), (1 + gap) * delivery.step_s
    return None, 0.0


def _classification(run: RunFile, alarms: pd.DataFrame) -> str:
    if alarms.empty:
        return "none"
    events = run.events
    later = events[(events.source == "dispatch") & events.subject.isin(alarms.subject)]
    for index, subject in alarms.subject.items():
        verdicts = later.event[(later.index > index) & (later.subject == subject)]
        if next((word for word in verdicts if word in ("permanent", "responsive")), None) == "permanent":
            return "permanent"
    return "temporary"
