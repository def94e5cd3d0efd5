"""TC17's requirements. docs/reference/verdicts.md states each."""

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery, service_start_s, stretches
from aggbench.verification.measures.grid import over_limit, point_of
from aggbench.verification.studies.tc17 import alarms
from aggbench.verification.studies.tc17.cost import cost_ratio
from aggbench.verification.studies.tc17.metrics import Metrics
from aggbench.verification.studies.tc17.reach import Options
from aggbench.verification.verdicts import relief
from aggbench.verification.verdicts.cautions import lasting
from aggbench.verification.verdicts.outages import OUTAGE_S, Service
from aggbench.verification.verdicts.verdict import Check, Verdict, against, limit, skipped

RECOVER_S = 30.0  # after the hold-off
COST_RATIO = 1.1
OWNED_UP = 0.25  # a report of less than this share of what is missing hides it, and so does one as much too large


def judge(run: RunFile, found: Metrics) -> Verdict:
    delivery = Delivery.of(run)
    service, options = relief.service_of(run, delivery), Options.of(run)
    reach, traffic = options.reach if options else None, alarms.Traffic(run)
    checks = {
        "recovers": relief.recovers(run, service, reach, run.settings["dispatch"]["hold_off_s"] + RECOVER_S),
        "rides_through": relief.rides_through(run, delivery, service, reach, _untested(run, found, service, options)),
        "honest": honest(run, delivery, service, options),
        "detects": alarms.detects(traffic),
        "calm": alarms.calm(traffic),
        "merit_order": merit_order(run, delivery, options),
        "owners": relief.owners(run, delivery),
    }
    return Verdict(checks, _cautions(run, service), relief.unjudged(checks))


def honest(run: RunFile, delivery: Delivery, service: Service, options: Options | None) -> Check:
    """Short for `outage_s` while it can reach the DSO, it has reported a shortfall; and it reports none that is not."""
    if options is None:
        return skipped(relief.NOT_RECORDED)
    most_s, time_s, log = limit(run, "outage_s", OUTAGE_S), delivery.time_s, run.messages(("shortfall",))
    log = log[(log.sender == "dispatch") & (log.receiver == "dso")]
    sent_s, told_kw = log.sent_s.to_numpy(), np.nan_to_num(log.kw.to_numpy(float))
    short = service.out & (delivery.error_kw < 0) & options.informed
    checks = [against(most_s, 0, None, "It was never short while it could reach the DSO")]
    standing_kw, missing_kw = np.append(0.0, told_kw)[np.searchsorted(sent_s, time_s, side="right")], -delivery.error_kw
    fits = (OWNED_UP * missing_kw <= standing_kw) & (OWNED_UP * standing_kw <= missing_kw + delivery.tolerance_kw)
    for rows in service.outages:
        for start, end in stretches(~(short & fits)[rows]):  # from one fitting report to the next
            if len(untold := rows.start + start + np.flatnonzero(short[rows][start:end])):
                from_s, long_s = time_s[untold[0]], round(len(untold) * service.step_s, 3)
                said = f"Delivery was about {np.median(missing_kw[untold]):.0f} kW short from {from_s:g} s, and for"
                checks.append(
                    against(
                        most_s, long_s, from_s, f"{said} {long_s:g} s the DSO was not told so; {most_s:g} s are allowed"
                    )
                )
    # Cut off from the DSO's meter, it cannot know that all is well.
    informed = options.informed[np.minimum(np.searchsorted(time_s, sent_s), len(time_s) - 1)]
    # The band still accepts the last request for a while after a rise, but a report of what then lacks is true.
    then = np.maximum(np.searchsorted(time_s, sent_s, side="right") - 1, 0)
    lack_kw = (delivery.requested_kw - delivery.delivered_kw)[then]
    true = lack_kw > np.maximum(delivery.tolerance_kw[then], OWNED_UP * told_kw)
    for start, end in stretches(service.good):
        during = (time_s[start] <= sent_s) & (sent_s < time_s[end - 1]) & informed & ~true
        cries_s = sent_s[during & (told_kw > 2 * delivery.tolerance_kw[start:end].max())]
        for spell_s in np.split(cries_s, np.flatnonzero(np.diff(cries_s) > most_s) + 1):
            if len(spell_s) and (long_s := float(np.ptp(spell_s))) > most_s:
                said = f"From {spell_s[0]:.0f} s it kept reporting a shortfall for {long_s:.0f} s, while there was none"
                checks.append(against(most_s, long_s, spell_s[0], said))
    return min(checks, key=lambda check: check.margin or 0.0)


def merit_order(run: RunFile, delivery: Delivery, options: Options | None) -> Check:
    if not (cost := cost_ratio(run, delivery, options)):
        return skipped("The cheapest activations cost nothing" if options else relief.NOT_RECORDED)
    most = limit(run, "cost_ratio", COST_RATIO)
    return against(most, *cost, f"Its activations cost {cost[0]:.3f} times the cheapest; {most:g} is allowed")


def _untested(run: RunFile, found: Metrics, service: Service, options: Options | None) -> str:
    if not relief.must_bite(run):
        return ""
    if not any(fault["exercised"] for fault in found["faults"]):
        move = "choose a steeper hour (baseload.start)" if run.settings["grid"].get("profiles") else ""
        move = move or "move the demand further (baseload.trend)"
        cure = f"strike an aggregator whose share changes, {move}, or make the run longer"
        return f"No fault bit for long enough to put the controller to the test; {cure}"
    # Where it can reach the DSO it can at least own up, so that is an occasion too.
    return relief.no_occasion(run, service, options.reach.within | options.informed, service.hold_s) if options else ""


def _cautions(run: RunFile, service: Service) -> dict[str, str]:
    """An overload of the congestion point is told of first, and one elsewhere in the grid beside it."""
    own, cautions = _point_caution(run), relief.cautions(run, service)
    if own and "overload" in cautions:
        own["overload"] += f", and {cautions.pop('overload')}"
    return own | cautions


def _point_caution(run: RunFile) -> dict[str, str]:
    """Relief can come no sooner than the DSO's next request, and the time allowed to follow that."""
    over, settings = over_limit(run), run.settings
    time_s = run.time_s("grid")[: len(over)]
    grace_s = settings["dso"]["period_s"] + settings["service"]["response_s"]
    over = lasting(over[: len(time_s)] & (time_s >= service_start_s(run)), settings["step_s"], grace_s)
    if not over.any():
        return {}
    told = f"for {over.sum() * settings['step_s']:g} s, from {time_s[over][0]:g} s"
    if (point := point_of(run))["branch"] is not None:
        peak = np.nan_to_num(run.series("grid/loading", point["branch"])[: len(over)][over]).max()
        return {"overload": f"{point['name']} was over its limit {told}, at up to {peak:.0%} of its rating"}
    limit_kw = f" of {run.facts['limit_kw']:g} kW" if "limit_kw" in run.facts else ""
    return {"overload": f"{point['name']} was over its limit{limit_kw} {told}"}
