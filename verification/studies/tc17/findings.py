"""A TC17 run's result in words."""

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.bridge import bridge_s
from aggbench.verification.measures.summaries import fault_titles
from aggbench.verification.report.page import Finding
from aggbench.verification.studies.tc17.metrics import FaultMetrics, Metrics
from aggbench.verification.studies.tc17.recovery import ACCURACY, COMPARABLE, alarms_with_causes


def findings(name: str, run: RunFile, found: Metrics) -> list[Finding]:
    """These tell what happened. Whether that is good enough is for the verdict to say."""
    titles = fault_titles(run)
    said = [_story(fault, titles[fault["name"]]) for fault in found["faults"]]
    if not said and found["rms_before_kw"] is not None:
        quality = f"{found['rms_before_kw']:.2f} kW RMS, and was out of the band for {found['out_of_band_s']:g} s"
        said.append(f"No fault struck. Delivery followed the request to {quality}.")
    if found["accuracy_ok"] is False:
        said.append(_accuracy_advice(run, found))
    if found["classification"] == "temporary" and _undecided(run):
        wait = "The run ended before the dispatch unit had classed the fault for good"
        said.append(f"{wait}, so it may yet prove permanent (dispatch.permanent_after_s).")
    if found["false_alarms"]:
        said.append(f"Alarms with no fault behind them: {found['false_alarms']}.")
    if found["shortfalls"]:
        said.append("The dispatch unit reported to the DSO that it could not cover the demand.")
    return [Finding(name, text) for text in said]


def _undecided(run: RunFile) -> bool:
    """Tell whether the first fault's alarms were followed by no verdict at all."""
    alarms, events = alarms_with_causes(run), run.events
    alarms = alarms[alarms.fault == run.facts["faults"][0]["name"]]
    verdicts = events[events.event.isin(("permanent", "responsive")) & events.subject.isin(alarms.subject)]
    return not (verdicts.time_s >= alarms.time_s.min()).any()


def _story(fault: FaultMetrics, title: str) -> str:
    told = f"The {title} at {fault['fault_s']:g} s"
    if fault["detection_s"] is None:
        told += " raised no alarm"
    else:
        told += f" was detected after {fault['detection_s']:.3f} s and classed as {fault['classification']}"
    out = f"From then to the end, delivery was out of the band for {fault['out_of_band_s']:g} s."
    if not fault["exercised"]:
        return f"{told}, but it never bit for long enough to prove anything. {out}"
    before = "" if fault["rms_before_kw"] is None else f", against {fault['rms_before_kw']:.2f} kW before the fault"
    if fault["restoration_s"] is None or fault["rms_restored_kw"] is None:
        deviation = (
            "" if fault["rms_fault_kw"] is None else f": it deviated by {fault['rms_fault_kw']:.2f} kW RMS{before}"
        )
        return f"{told}, and the service was not restored{deviation}. {out}"
    restored = "the service held" if not fault["out_of_band_s"] else "delivery stayed in the band at first"
    if fault["restoration_s"]:
        restored = f"the service was restored after {fault['restoration_s']:.3f} s"
    deviation = f"{fault['rms_restored_kw']:.2f} kW RMS{before}{_likeness(fault)}"
    return f"{told}, and {restored}. It then deviated by {deviation}. {out}"


def _likeness(fault: FaultMetrics) -> str:
    before_kw, restored_kw = fault["rms_before_kw"], fault["rms_restored_kw"]
    if before_kw is None or restored_kw is None:
        return ""
    if not fault["comparable"]:
        return f" (not comparable: over {COMPARABLE:g} times as much)"
    if restored_kw > COMPARABLE * before_kw:
        return " (comparable, since between steps of the request it was under half the tolerance)"
    return " (comparable)"


def _accuracy_advice(run: RunFile, found: Metrics) -> str:
    advice = []
    for key, time_s, uncertainty_s in (
        ("detection", found["detection_s"], found["detection_uncertainty_s"]),
        ("restoration", found["restoration_s"], found["restoration_uncertainty_s"]),
    ):
        if time_s is None or uncertainty_s is None or uncertainty_s <= ACCURACY * time_s:
            continue
        step_s, allowed_s = run.settings["step_s"], ACCURACY * time_s
        sampled = key == "restoration" and uncertainty_s > step_s > run.settings["ict"]["clock_error_ms"] / 1000
        cure = f"set step_s to {max(0.1, int(allowed_s * 9) / 10):g}" if sampled else "lower ict.clock_error_ms"
        if bridge_s(run, found["fault_s"] or 0, (found["fault_s"] or 0) + time_s) > uncertainty_s / 2:
            cure = "free the machine, or use a nearer broker"
        advice.append(
            f"The {key} time is uncertain by {uncertainty_s:g} s, over the 10 % that the test allows: {cure}."
        )
    return " ".join(advice)
