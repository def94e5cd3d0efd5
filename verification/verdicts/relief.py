"""The requirements on any service that delivers a DSO's request for relief.

A controller is not to blame for what nobody could have done. What could have been done is worked out from the
recorded truth about the links and the units, and from the message log; never from what a controller says.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery, service_start_s, stretches
from aggbench.verification.measures.leaders import backlogs
from aggbench.verification.verdicts import common
from aggbench.verification.verdicts.cautions import grid_cautions
from aggbench.verification.verdicts.outages import OUTAGE_S, Service, lost_service
from aggbench.verification.verdicts.verdict import Check, against, inconclusive, limit, skipped

NOT_RECORDED = "This file's format does not record who could be reached, or what the units could give"
BEST_SHARE = 0.5  # of what could be given towards a request that is too large, this much must be
STEADY_SHARE = 0.1  # of a time in which no link changes, delivery may be out for this much more than one outage


@dataclass(frozen=True)
class Reach:
    """Flags for each step."""

    within: np.ndarray  # the request could have been met
    calm: np.ndarray  # no fault is left
    changes: list[int]  # the rows at which some link changed
    shirked: np.ndarray  # it could have been met in part, and little of that was done


def service_of(run: RunFile, delivery: Delivery) -> Service:
    due = delivery.time_s >= run.settings["dso"]["start_s"]
    out = due & ~delivery.in_band & ~np.isnan(delivery.delivered_kw)
    return Service(
        delivery.time_s, delivery.step_s, out, due & delivery.in_band, due, run.settings["service"]["hold_s"]
    )


def by_name(run: RunFile, series: str, rows: int) -> dict[str, np.ndarray]:
    """Return a series' columns, each with so many rows. Those that a run cut short lacks are 0."""
    names = run.columns(series)
    values = np.nan_to_num(run.series(series).reshape(-1, len(names))[:rows])
    return dict(zip(names, np.pad(values, ((0, rows - len(values)), (0, 0))).T, strict=True))


def heard(run: RunFile, delivery: Delivery, provider: str, up: np.ndarray | None = None) -> np.ndarray:
    """Tell when the provider, since it last started, had been given a request that still lies well in the band."""
    ours = provider == "dispatch" and "dso" not in run.settings["simulators"]  # whose meter repeats the request
    if product := run.facts.get("products", {}).get(provider):
        ours = ours and product["meter_repeats"]
    log = run.messages(("request", "meter") if ours else ("request",))
    log = (
        log[(log.sender == "dso") & (log.receiver == provider)].dropna(subset="delivered_s").sort_values("delivered_s")
    )
    time_s = delivery.time_s
    if log.empty or not len(time_s):
        return np.zeros(len(time_s), dtype=bool)
    last = np.searchsorted(log.delivered_s.to_numpy(), time_s, side="right") - 1
    sent_s = np.maximum.accumulate(log.sent_s.to_numpy())[last]
    known_kw = delivery.requested_kw[np.maximum(np.searchsorted(time_s, sent_s + 1e-6) - 1, 0)]
    down_s = -np.inf if up is None else np.maximum.accumulate(np.where(up, -np.inf, time_s))
    (low_kw, high_kw), edge_kw = delivery.band_kw, delivery.tolerance_kw / 2
    fresh = (last >= 0) & (log.delivered_s.to_numpy()[last] >= down_s)
    return fresh & (low_kw + edge_kw <= known_kw) & (known_kw <= high_kw - edge_kw)


def reach_of(
    run: RunFile,
    delivery: Delivery,
    links: dict[str, np.ndarray],
    able: np.ndarray,
    low_kw: np.ndarray,
    high_kw: np.ndarray,
) -> Reach:
    """Where it is `able` to act, the controller could have had anything from `low_kw` to `high_kw` delivered.

    A lost message between controllers is a fault too, however short. So is one that cuts nobody off.
    """
    too_large, range_kw = delivery.requested_kw > high_kw + 1e-3, high_kw - low_kw
    within = able & ~too_large & (low_kw - 1e-3 <= delivery.requested_kw)
    little = delivery.delivered_kw < low_kw + BEST_SHARE * range_kw - delivery.tolerance_kw
    table, time_s = np.array(list(links.values())), delivery.time_s
    calm, units = (table == 1).all(axis=0), set(run.columns("units/power_kw"))
    log = run.messages(("request", "activate", "ack", "heartbeat"))
    lost_s = log.sent_s[~log.fate.isin(["delivered", "in-flight"]) & ~log.sender.isin(units)].to_numpy()
    calm[np.searchsorted(time_s, lost_s[lost_s <= time_s[-1]])] = False
    for fault in run.facts["faults"]:
        calm[(fault["at_ms"] <= 1000 * time_s) & (1000 * time_s < fault["end_ms"] + fault["delay_ms"])] = False
    for backlog in backlogs(run):  # no series tells of the links between elected nodes
        calm[(backlog.from_s <= time_s) & (time_s < backlog.until_s)] = False
    changes = (np.flatnonzero((np.diff(table) != 0).any(axis=0)) + 1).tolist()
    return Reach(within, calm, changes, able & too_large & little)


def rides_through(run: RunFile, delivery: Delivery, service: Service, reach: Reach | None, untested: str) -> Check:
    """No outage has more than `outage_s` within reach; nor do short ones keep coming while no link changes.

    `untested` says why the run's faults put nothing to the test, if that is so.
    """
    most_s = limit(run, "outage_s", OUTAGE_S)
    out_s, at_s = service.longest(reach.within if reach else True)
    if reach is None and out_s > most_s:
        return skipped(NOT_RECORDED)
    if at_s is not None:
        reachable = " with the request within reach" if reach else ""
        said = f"Delivery was out of the band for {out_s:g} s from {at_s:g} s{reachable}"
        at_s, spell_s = max(service.spells(reach.within if reach else True), key=lambda spell: spell[1])
        said += f", {spell_s:g} s of them at a stretch from {at_s:g} s" if spell_s < out_s else ""
        said += f"; {most_s:g} s are allowed"
    elif service.outages:
        said = "Delivery never left the band while the request was within reach"
    else:
        said = "Delivery never left the band"
    checks = [against(most_s, out_s, at_s, said)]
    if reach:
        for start, end in pairwise([0, *reach.changes, len(service.time_s)]):
            counted = service.out[start:end] & reach.within[start:end]
            total_s, span_s = service.seconds(counted), (end - start) * service.step_s
            if total_s > (allowed_s := most_s + STEADY_SHARE * span_s):
                first_s = service.time_s[start:end][counted][0]
                said = f"Delivery kept leaving the band: for {total_s:g} of {span_s:g} s in which no link changed"
                checks.append(against(allowed_s, total_s, first_s, said))
    shirked_s, from_s = service.longest(reach.shirked if reach else False)
    said = f"For {shirked_s:g} s the request could be met only in part, and under half of that part was delivered"
    checks.append(against(most_s, shirked_s, from_s, f"{said}; {most_s:g} s are allowed"))
    if failed := [check for check in checks if check.result == "failed"]:
        return failed[0]
    asked = service.due & (delivery.requested_kw > 2 * delivery.tolerance_kw) & (reach.within if reach else True)
    if service.seconds(asked & (service.time_s >= service_start_s(run))) < service.hold_s:
        why = f"For under {service.hold_s:g} s was there a request that could be met and that needed any action"
        return inconclusive(f"{why}; make the run longer, or the request larger")
    return inconclusive(doubt) if (doubt := service.unseen or untested) else checks[0]


def recovers(run: RunFile, service: Service, reach: Reach | None, usual_s: float) -> Check:
    """Once all faults are over, delivery returns to the band within `recover_s` and stays there, while within reach."""
    if reach is None:
        return skipped(NOT_RECORDED)
    most_s, time_s, start_s = limit(run, "recover_s", usual_s), service.time_s, service_start_s(run)
    checks = []
    for start, end in stretches(reach.calm):
        out_s = time_s[start:end][(service.out & reach.within & (time_s >= start_s))[start:end]]
        since_s, until_s = max(float(time_s[start]), start_s), time_s[end - 1] + service.step_s
        if start == 0 and len(out_s):
            said = f"With no fault at all, delivery was out of the band for {len(out_s) * service.step_s:g} s"
            checks.append(
                Check("failed", f"{said}, from {out_s[0]:g} s", -len(out_s) * service.step_s / most_s, float(out_s[0]))
            )
        elif len(out_s):
            late_s = round(float(out_s[-1] + service.step_s - since_s), 3)
            well = f"Every link worked again from {since_s:g} s"
            said = f"{well}, and delivery was last out of the band {late_s:g} s later"
            if out_s[-1] == time_s[end - 1]:
                ended = "the run ended" if end == len(time_s) else "the next one began"
                said = f"{well}, and delivery was still out of the band when {ended}, {late_s:g} s later"
            checks.append(against(most_s, late_s, out_s[-1], f"{said}; {most_s:g} s are allowed"))
            if end == len(time_s) and late_s <= most_s and out_s[-1] == time_s[-1] and run.complete:
                checks[-1] = inconclusive("The run ended before delivery had to be back in the band; make it longer")
        elif until_s - since_s >= service.hold_s:
            checks.append(against(most_s, 0, None, "Delivery stayed in the band whenever no fault was left"))
    if not checks:
        return skipped("The network was never free of faults for long enough")
    return min(checks, key=lambda check: -1e-9 if check.margin is None else check.margin)


def owners(run: RunFile, delivery: Delivery) -> Check:
    """Besides, set-points do not keep asking for what the owners forbid, so that only the units' own guards hold."""
    states, most_s = common.owners(run), limit(run, "outage_s", OUTAGE_S)
    forbidden_kw = run.series("units/forbidden_kw")[: len(delivery.time_s)]
    beyond = forbidden_kw > delivery.tolerance_kw[: len(forbidden_kw)]
    time_s, hold_s = delivery.time_s[: len(beyond)], run.settings["service"]["hold_s"]
    long_s, at_s = Service(time_s, delivery.step_s, beyond, ~beyond, np.ones_like(beyond), hold_s).longest()
    if states.result == "failed" or long_s <= most_s:
        return states
    said = f"Set-points lay up to {forbidden_kw[beyond].max():.1f} kW beyond the owners' limits for {long_s:g} s"
    return against(most_s, long_s, at_s, f"{said}, from {at_s:g} s")


def must_bite(run: RunFile) -> bool:
    return bool(run.facts["faults"]) and run.settings.get("require", {}).get("bite", True)


def no_occasion(run: RunFile, service: Service, could_act: np.ndarray, least_s: float) -> str:
    """Say so if the controller had no time in which to answer the faults."""
    first_s = min(fault["at_ms"] for fault in run.facts["faults"]) / 1000
    if service.seconds(could_act & (service.time_s > first_s + service.step_s)) >= least_s:
        return ""
    cure = "give the fault a duration_s, or make the run longer"
    return f"From the fault at {first_s:g} s on, the request was within reach for under {least_s:g} s; {cure}"


def cautions(run: RunFile, service: Service) -> dict[str, str]:
    return lost_service(run, service) | grid_cautions(run, service_start_s(run), run.settings["service"]["response_s"])


def unjudged(checks: dict[str, Check]) -> str:
    """An outage that a file of format 1 cannot lay at anyone's door is still no pass."""
    if checks["rides_through"].reason != NOT_RECORDED:
        return ""
    return "The service was lost, and this file's format does not record whether anyone could have kept it"
