"""TC17's metrics, with the takeover and the comparison with fixed aggregators."""

from copy import copy
from dataclasses import replace
from typing import Annotated, cast

import numpy as np

from aggbench.formats.runfile.facts import FaultFacts
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery
from aggbench.verification.measures.labels import Number
from aggbench.verification.measures.leaders import Leaders, struck
from aggbench.verification.measures.summaries import number
from aggbench.verification.studies import tc17


class Metrics(tc17.Metrics, total=False):
    takeover_s: Annotated[Number, "Takeover, until all agree again (s)"]
    messages: Annotated[int | None, "Messages for the takeover"]
    false_elections: Annotated[int, "False elections"]
    supervisors: Annotated[list[str], "SC at the end"]
    link_s: Annotated[Number, "The successor answers the dispatch unit after (s)"]
    band_excess_kw: Annotated[Number, "Furthest outside the band after t2 (kW)"]
    fixed_band_excess_kw: Annotated[Number, "Fixed aggregators: furthest outside the band after t2 (kW)"]
    fixed_out_of_band_s: Annotated[Number, "Fixed aggregators: out of the band after t2 (s)"]
    fixed_unserved_kwh: Annotated[Number, "Fixed aggregators: under-delivered after t2 (kWh)"]
    fixed_detection_s: Annotated[Number, "Fixed aggregators: detection (s)"]


def measure(run: RunFile) -> Metrics:
    mended = copy(run)
    mended.facts = run.facts | {"faults": [_until_taken_over(run, fault) for fault in run.facts["faults"]]}
    found = cast(Metrics, tc17.measure(mended))
    hierarchies = {name: Leaders(run, name) for name in run.columns("units/fleet_kw")}
    found["false_elections"] = sum(leaders.false_elections for leaders in hierarchies.values())
    found["supervisors"] = [node for leaders in hierarchies.values() for node in leaders.in_office("sc")]
    if (t2 := found.get("fault_s")) is None:
        return found
    if aggregator := struck_aggregator(run):
        leaders = hierarchies[aggregator]
        found |= {"takeover_s": leaders.settling_s(t2), "messages": leaders.messages(t2)}
        found["link_s"] = _link_s(run, aggregator, t2)
    found["band_excess_kw"] = Delivery.of(run).band_excess_kw(t2)
    if fixed := fixed_delivery(run):
        events, totals = run.events, fixed.totals(t2)
        alarms_s = events.time_s[(events.source == "fixed dispatch") & (events.event == "unresponsive")]
        found["fixed_out_of_band_s"], found["fixed_unserved_kwh"] = totals["out_of_band_s"], totals["unserved_kwh"]
        found["fixed_band_excess_kw"] = fixed.band_excess_kw(t2)
        found["fixed_detection_s"] = next((round(time_s - t2, 3) for time_s in alarms_s if time_s >= t2), None)
    return found


def _until_taken_over(run: RunFile, fault: FaultFacts) -> FaultFacts:
    """To the dispatch unit a crash is over once successors answer, though the nodes stay down."""
    links_s = [_link_s(run, aggregator, fault["at_ms"] / 1000) for aggregator in fault["targets"]]
    if fault["kind"] != "crash" or None in links_s:
        return fault
    return fault | {
        "end_ms": min(fault["end_ms"], fault["at_ms"] + round(1000 * max(filter(None, links_s), default=0)))
    }


def struck_aggregator(run: RunFile) -> str | None:
    """Return the aggregator whose node the first fault struck."""
    owners = dict(zip(run.facts["units"]["name"], run.facts["units"]["aggregator"], strict=True))
    return next((owners[name] for name in struck(run, run.facts["faults"][0]["name"]) if name in owners), None)


def _link_s(run: RunFile, aggregator: str, t2: float) -> float | None:
    """Return the time until the dispatch unit gets its first answer from a new host."""
    events = run.events
    starts_s = events.time_s[(events.event == "hosting") & (events.subject == aggregator) & (events.time_s > t2)]
    if starts_s.empty:
        return None
    log = run.messages(("ack", "heartbeat"), starts_s.iloc[0])
    first_s = number(np.min, log.delivered_s[log.sender == aggregator].to_numpy())
    return first_s and round(first_s - t2, 3)


def fixed_delivery(run: RunFile) -> Delivery | None:
    delivery, delivered_kw = Delivery.of(run), run.series("fixed/delivered_kw")
    if not 0 < len(delivery.time_s) <= len(delivered_kw):
        return None
    return replace(delivery, delivered_kw=delivered_kw[: len(delivery.time_s)])
