"""A TC17 run's result in words."""

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.report.page import Finding
from aggbench.verification.studies.tc17.metrics import Metrics
from aggbench.verification.studies.tc17.recovery import ACCURACY, alarms_for


def findings(name: str, run: RunFile, found: Metrics) -> list[Finding]:
    said = [_result(name, found)]
    if found["accuracy_ok"] is False:
        said.append(Finding(name, _accuracy_advice(run, found), False))
    if found["classification"] == "temporary" and _undecided(run):
        wait = "The run ended before the dispatch unit had given its verdict"
        said.append(Finding(name, f"{wait}, so the fault may yet prove permanent (dispatch.permanent_after_s)."))
    if found["false_alarms"]:
        said.append(Finding(name, f"Alarms with no fault behind them: {found['false_alarms']}.", False))
    if found["shortfalls"]:
        said.append(Finding(name, "The dispatch unit reported to the DSO that it could not cover the demand."))
    if found["failed_power_flows"]:
        steps = f"The power flow had no solution in {found['failed_power_flows']} steps"
        said.append(Finding(name, f"{steps}. They are gaps, and the DSO's last request stood meanwhile."))
    return said


def _undecided(run: RunFile) -> bool:
    """Tell whether the first fault's alarms were followed by no verdict at all."""
    alarms, events = alarms_for(run, run.facts["faults"][0]), run.events
    verdicts = events[events.event.isin(("permanent", "responsive")) & events.subject.isin(alarms.subject)]
    return not (verdicts.time_s >= alarms.time_s.min()).any()


def _result(name: str, found: Metrics) -> Finding:
    if found["fault_s"] is None:
        if found["rms_before_kw"] is None:
            return Finding(name, "The run ended before the service had started, so there is nothing to judge.")
        quality = f"{found['rms_before_kw']:.2f} kW RMS, and was out of the band for {found['out_of_band_s']:g} s"
        return Finding(name, f"No fault struck. Delivery followed the request to {quality}.")
    detection = "The fault raised no alarm"
    if found["detection_s"] is not None:
        detection = (
            f"The fault was detected after {found['detection_s']:.3f} s and classed as {found['classification']}"
        )
    before = "" if found["rms_before_kw"] is None else f", against {found['rms_before_kw']:.2f} kW before the fault"
    if not found["exercised"]:
        cure = "Move the demand further after the fault (baseload.trend), or make the run longer."
        return Finding(name, f"{detection}, but it never bit for long enough: this run proves nothing. {cure}")
    out = f"{found['out_of_band_s']:g} s out of the band"
    if found["restoration_s"] is None:
        deviation = f"delivery deviated by {found['rms_fault_kw']:.2f} kW RMS{before}, and spent {out}"
        return Finding(name, f"{detection}, and the service was not restored: {deviation}.", False)
    restored = f"was restored after {found['restoration_s']:.3f} s" if found["restoration_s"] else "held"
    verdict = {True: " (comparable)", False: " (not comparable)", None: ""}[found["comparable"]]
    deviation = f"It then deviated by {found['rms_restored_kw']:.2f} kW RMS{before}{verdict}, with {out} in all."
    return Finding(name, f"{detection}, and the service {restored}. {deviation}", found["comparable"])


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
        advice.append(
            f"The {key} time is uncertain by {uncertainty_s:g} s, over the 10 % that the test allows: {cure}."
        )
    return " ".join(advice)
