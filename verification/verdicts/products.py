"""What changes in a verdict when a product is tested over MQTT: what cannot be seen, and what the bench caused."""

from dataclasses import replace

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.bridge import bridge_s
from aggbench.verification.verdicts.verdict import Check, Verdict, VerdictData, inconclusive, skipped

VIEWS = ("unresponsive", "permanent", "responsive")
UNTOLD = "The product told of no alarm; if it should have, set simulators.dispatch.events = true"
NONE_DUE = "No alarm was due, and the product told of none"
MOST_LATE_S = 1.0  # of simulated time
BENCHS_DOING = {"broker", "late", "incomplete"}  # cautions under which a missing alarm proves nothing


def allowing_for_products(run: RunFile, verdict: Verdict) -> Verdict:
    if not (products := run.facts.get("products")):
        return verdict
    unseen = {name: why for name, why in _unseen(run, verdict).items() if name in verdict.requirements}
    unseen = {name: why for name, why in unseen.items() if name not in verdict.waived}
    checks, cautions = verdict.requirements | {name: skipped(why) for name, why in unseen.items()}, {}
    # A run in which no alarm was due says nothing of whether the product would tell of one.
    if missed := [name for name, why in unseen.items() if why != NONE_DUE]:
        cautions["unseen"] = f"the bench cannot see what it needs to judge {', '.join(missed)}"
    if cut := [name for name, product in products.items() if product["cut_for_crash"]]:
        cautions["crash_as_cut"] = f"{' and '.join(cut)} has no cmd, so it was cut off in place of a crash"
    if idle := _never_asked(run):
        cautions["unasked"] = f"no order for any relief reached {' or '.join(idle)}, so the run says little of it"
    speed = run.settings["realtime"]["speed"] or 1
    if speed != 1 and any(product["clock"] == "wall" for product in products.values()):
        cautions["sped_up"] = f"it ran at {speed:g} times real time, which a product's own timers may not follow"
    if run.failure.startswith("the broker of "):
        cautions["broker"] = run.failure.partition(";")[0]
    doubt = verdict.doubt
    if idle and (mute := sorted(set(idle) - set(run.messages(("heartbeat",)).sender))):
        doubt = f"{' and '.join(mute)} sent no heartbeat and got no order, so it was not tested; try `aggbench check`"
    if (late_s := bridge_s(run)) > (most_s := _most_late_s(run, speed)):
        late = f"The bridge and the broker held messages up for {late_s:.2f} s, and {most_s:g} s are allowed"
        doubt = f"{late}; free the machine or use a nearer broker, and run again"
        cautions.setdefault("broker", f"messages to and from the product were up to {late_s:.2f} s late")
        for name in (name for name in checks if checks[name].result == "failed" and name != "runs"):
            checks[name] = inconclusive(f"{checks[name].reason}. That may not be the product's doing. {doubt}")
    return replace(verdict, requirements=checks, cautions=verdict.cautions | cautions, doubt=doubt)


def held_to_its_alarms(data: VerdictData) -> VerdictData:
    """Judge a run again, knowing from others that the product tells of alarms."""
    checks = {name: Check(**check) for name, check in data["requirements"].items()}
    if checks.get("detects") != skipped(UNTOLD):
        return data
    if data["result"] == "inconclusive" and BENCHS_DOING & set(data["cautions"]):
        return data
    checks["detects"] = Check("failed", "It named no silent aggregator, as it did in other runs", -1.0)
    return Verdict(checks, data["caution_reasons"]).data()


def _unseen(run: RunFile, verdict: Verdict) -> dict[str, str]:
    if not (product := run.facts["products"].get("dispatch")):
        return {}
    found, events = dict[str, str](), run.events
    logged = ((events.source == "dispatch") & events.event.isin(VIEWS)).any()
    if product["events"] is False:
        found |= dict.fromkeys(("detects", "calm"), "The product tells of no alarms (simulators.dispatch.events)")
    elif product["events"] is None and not logged and "detects" in verdict.requirements:
        due = verdict.requirements["detects"].result != "skipped"
        found |= dict.fromkeys(("detects", "calm"), UNTOLD if due else NONE_DUE)
    if not product["shortfalls"] and run.messages(("shortfall",)).empty:
        found["honest"] = "The product's map has no `shortfall`, so what it tells the DSO cannot be seen"
    return found


def _never_asked(run: RunFile) -> list[str]:
    """Return the products among the aggregators whose work the others did."""
    if not (names := [name for name in run.facts["products"] if name != "dispatch"]):
        return []
    orders = run.messages(("activate",)).dropna(subset="delivered_s")
    return [name for name in names if not (orders.kw[orders.receiver == name] > 0).any()]


def _most_late_s(run: RunFile, speed: float) -> float:
    if given_ms := run.settings["realtime"]["max_lag_ms"]:
        return given_ms * speed / 1000
    return min(MOST_LATE_S, run.settings.get("dispatch", {}).get("heartbeat_s", MOST_LATE_S))
