"""The TC17 report."""

from collections.abc import Callable, Mapping

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery, service_start_s
from aggbench.verification.measures.grid import point_of
from aggbench.verification.measures.owners import owners_qos
from aggbench.verification.measures.summaries import crash_spans, fault_marks
from aggbench.verification.report.figures import BLUE, GREEN, GREY, INK, ORANGE, RED, figure, line, on_one_scale
from aggbench.verification.report.page import Figure, Page, Section, Table
from aggbench.verification.report.runfigures import (
    Marks,
    delivery_figure,
    faults_table,
    messages_figure,
    shares_figure,
    track,
    tracks_figure,
)
from aggbench.verification.studies.tc17.findings import findings
from aggbench.verification.studies.tc17.metrics import Metrics
from aggbench.verification.verdicts.products import VIEWS

CRASHED = "dispatch unit crashed"
STATES = {
    "service delivery": BLUE,
    "fault recovery": ORANGE,
    "responsive": GREEN,
    "unresponsive": "#f0c46c",
    "permanent": RED,
    CRASHED: INK,
}
MAX_LANES = 8
TIMES = (
    "t1: the DSO starts to ask for relief. t2: the fault. t3: the dispatch unit classes the aggregator as "
    "unresponsive. t4: the others have confirmed their new schedules."
)


def draw(runs: Mapping[str, RunFile], results: Mapping[str, Metrics]) -> Page:
    marks = {name: _marks(run, results[name]) for name, run in runs.items()}

    def each(one: Callable[[str, RunFile, Marks], Figure]) -> list[Figure]:
        return on_one_scale([one(name, run, marks[name]) for name, run in runs.items()])

    sections = [
        Section(
            "Requested and delivered power",
            TIMES,
            each(lambda n, run, m: delivery_figure(n, Delivery.of(run), m)),
        ),
        Section(
            "Flow at the congestion point",
            "The neutral flow is what it would be with no unit activated.",
            each(_flow),
        ),
        Section(
            "Quality of service",
            "The error in tolerances: 0 is perfect, and above 1 is non-delivery. The DSO's service is the band above. "
            "The owners' are comfort and charge, and the unit that fares worst is drawn.",
            each(_quality),
        ),
        Section("Each aggregator's share", figures=each(shares_figure)),
        Section("The dispatch unit's states", "Its own state, and its view of each aggregator.", each(_states)),
        Section(
            "Messages around the fault",
            "Each stroke is a message, and its dot the delivery. Over TCP, a grey bar shows messages waiting at their "
            "sender. Drag to zoom in to milliseconds; double-click to zoom out. Traffic with the units is left out.",
            each(_messages),
        ),
        Section("Merit-order list", tables=[_offers(name, run) for name, run in runs.items()], folded=True),
    ]
    if several := [
        faults_table(name, runs[name], found["faults"], Metrics)
        for name, found in results.items()
        if len(found["faults"]) > 1
    ]:
        sections.insert(1, Section("Each fault", tables=several))
    said = [finding for name, run in runs.items() for finding in findings(name, run, results[name])]
    return Page("ERIGrid test case 17: recovery of a multi-aggregator dispatch", said, sections)


def _marks(run: RunFile, found: Metrics) -> Marks:
    t2 = found["fault_s"]
    after = {"t3": found["detection_s"], "t4": found["reschedule_s"]}
    return {
        "t1": run.settings["dso"]["start_s"],
        **{f"t2: {label}" if at_s == t2 else label: at_s for label, at_s in fault_marks(run).items()},
        **{k: None if s is None or t2 is None else t2 + s for k, s in after.items()},
    }


def _flow(name: str, run: RunFile, marks: Marks) -> Figure:
    time_s, point = run.time_s("grid"), point_of(run)
    if point["branch"] is None:
        flow = run.series("grid/grid_kw") * (1 if point["direction"] == "import" else -1)
        neutral, limit = run.series("grid/neutral_flow_kw"), run.facts.get("limit_kw")
        axis = f"{point['direction'].capitalize()} (kW)"
    else:
        flow, neutral = run.series("grid/loading", point["branch"]), run.series("grid/neutral_loading")
        name, limit, axis = f"{name}: {point['name']}", run.settings["grid"]["max_loading"], "Share of its rating"
    traces = [line("neutral flow", time_s, neutral, GREY), line("flow", time_s, flow, BLUE)]
    if limit is not None:
        traces.append(line("limit", [0, run.simulated_s], [limit] * 2, RED, dash="dash"))
    return figure(name, traces, axis, marks=marks)


def _quality(name: str, run: RunFile, marks: Marks) -> Figure:
    delivery = Delivery.of(run)
    worst = np.concatenate([np.empty(0), *(np.fmax.reduce(qos, axis=1, initial=np.nan) for qos in owners_qos(run))])
    traces = [
        line("DSO", delivery.time_s, delivery.qos(service_start_s(run)), BLUE),
        line("owners", run.time_s("units")[: len(worst)], worst, ORANGE),
        line("limit", [0, run.simulated_s], [1, 1], RED, dash="dash"),
    ]
    return figure(name, traces, "QoS", marks=marks)


def _lanes(run: RunFile) -> list[str]:
    """Return the aggregators to draw: those that a fault or an alarm concerns come first."""
    names = run.columns("units/fleet_kw")
    concerned = set(run.events.subject[run.events.event.isin(["fault_start", "unresponsive"])])
    shown = set(sorted(names, key=lambda name: name not in concerned)[:MAX_LANES])
    return [name for name in names if name in shown]


def _states(name: str, run: RunFile, marks: Marks) -> Figure:
    """Drawn from the three events that any dispatch unit logs, and from its crashes."""
    events = run.events
    views = events[(events.source == "dispatch") & events.event.isin(VIEWS)]
    silent: set[str] = set()
    own = [(0.0, "service delivery")]
    for time_s, event, subject in zip(views.time_s, views.event, views.subject, strict=True):
        silent = silent | {subject} if event == "unresponsive" else silent - {subject}
        if (state := "fault recovery" if silent else "service delivery") != own[-1][1]:
            own.append((time_s, state))
    traces = track("dispatch unit", own, run.simulated_s, STATES)
    for aggregator in _lanes(run):
        mine = views[views.subject == aggregator]
        traces += track(
            aggregator,
            [(0.0, "responsive"), *zip(mine.time_s, mine.event, strict=True)],
            run.simulated_s,
            STATES,
        )
    for start_s, end_s in crash_spans(run, "dispatch"):  # over its own bar, and over the views that it then lacks
        for lane in ("dispatch unit", *_lanes(run)):
            traces += track(lane, [(start_s, CRASHED)], end_s, STATES)
    return tracks_figure(name, traces, marks)


def _messages(name: str, run: RunFile, marks: Marks) -> Figure:
    start_s = next((at_s for label, at_s in marks.items() if label.startswith("t2")), None)
    if start_s is None:
        start_s = marks["t1"] or 0.0
    end_s = max(start_s + 10, min((marks["t4"] or marks["t3"] or 0.0) + 2, start_s + 700))
    return messages_figure(name, run, ["dso", "dispatch", *_lanes(run)], start_s - 3, end_s, marks)


def _offers(name: str, run: RunFile) -> Table:
    offers = sorted(run.facts["offers"], key=lambda offer: offer["price"])
    return Table([name, "Volume (kW)", "Price"], [[o["aggregator"], o["volume_kw"], o["price"]] for o in offers])
