"""FCR's metrics and report, from the run file alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.summaries import fault_marks, indices, kind_series, number, rms
from aggbench.verification.report.figures import BLUE, INK, ORANGE, RED, band, figure, line
from aggbench.verification.report.page import Finding, Page, Section, show
from aggbench.verification.services import envelope_qos, fcr_envelope, fcr_ideal

LABELS = {
    "eta": "Performance index, eta",
    "epsilon": "Non-delivery index, epsilon",
    "ndc": "Samples past the tolerance",
    "rms_kw": "RMS error from the ideal (kW)",
    "unserved_kwh": "Energy outside the acceptable range (kWh)",
    "min_frequency_hz": "Lowest frequency (Hz)",
    "min_soc": "Lowest charge of a battery",
    "short_s": "First time that the units could not cover the bid (s)",
    "lost_share": "Share of messages not delivered",
}


@dataclass
class Response:
    """Relief in kW. `qos` is NaN before the service counts."""

    time_s: np.ndarray
    frequency_hz: np.ndarray
    delivered_kw: np.ndarray
    ideal_kw: np.ndarray
    low_kw: np.ndarray
    high_kw: np.ndarray
    qos: np.ndarray

    @classmethod
    def of(cls, run: RunFile) -> "Response":
        series = run.time_s("service"), run.series("service/frequency_hz"), run.series("units/delivered_kw")
        time_s, hz, delivered_kw = (values[: min(map(len, series))] for values in series)
        service = run.settings["service"]
        ideal_kw = fcr_ideal(hz, *(service[key] for key in ("bid_kw", "dead_band_hz", "full_hz", "nominal_hz")))
        low_kw, high_kw = fcr_envelope(time_s, ideal_kw, service["bid_kw"], service["response_s"], service["tolerance"])
        qos = np.where(time_s >= service["start_s"], envelope_qos(delivered_kw, ideal_kw, low_kw, high_kw), np.nan)
        return cls(time_s, hz, delivered_kw, ideal_kw, low_kw, high_kw, qos)


def metrics(run: RunFile) -> dict[str, Any]:
    response = Response.of(run)
    due = ~np.isnan(response.qos)
    outside_kw = response.delivered_kw - np.clip(response.delivered_kw, response.low_kw, response.high_kw)
    sent = lost = 0
    for log in run.message_blocks():
        log = log[log.sender != "meter"]
        sent, lost = sent + log["count"].sum(), lost + log["count"][~log.fate.isin(["delivered", "in-flight"])].sum()
    shortfalls = run.events[run.events.event == "shortfall"].time_s
    return {
        **indices(response.qos),
        "rms_kw": rms((response.delivered_kw - response.ideal_kw)[due]),
        "unserved_kwh": number(np.sum, abs(outside_kw[due]) * run.settings["step_s"] / 3600),
        "min_frequency_hz": number(np.min, response.frequency_hz),
        "min_soc": number(np.min, kind_series(run, "units/state", "battery", np.min)),
        "short_s": number(np.min, shortfalls.to_numpy()),
        "lost_share": float(lost / sent) if sent else None,
    }


def page(runs: Mapping[str, RunFile], results: Mapping[str, Mapping[str, Any]]) -> Page:
    drawn = Page("Frequency containment reserve")
    for name, run in runs.items():
        drawn.findings.append(_finding(name, run, results[name]))
        response, marks = Response.of(run), fault_marks(run)
        time_s = response.time_s
        traces = [
            *band("acceptable", time_s, response.low_kw, response.high_kw),
            line("ideal", time_s, response.ideal_kw, INK, steps=True),
            line("delivered", time_s, response.delivered_kw, BLUE),
        ]
        qos = [line("QoS", time_s, response.qos, RED), line("limit", time_s, np.ones(len(time_s)), INK, dash="dot")]
        figures = [
            figure("Frequency", [line("frequency", time_s, response.frequency_hz, INK)], "Hz", marks=marks),
            figure("Response", traces, "Relief (kW)", marks=marks),
            figure("Quality of service", qos, "Error in tolerances", marks=marks),
        ]
        if "battery" in run.facts["units"]["kind"]:
            charge = [
                line(label, run.time_s("units"), kind_series(run, "units/state", "battery", extreme), colour)
                for label, extreme, colour in (("fullest", np.max, BLUE), ("emptiest", np.min, ORANGE))
            ]
            figures.append(figure("Batteries", charge, "State of charge", marks=marks))
        where = "the aggregator" if run.settings["frequency"]["measured_at"] == "aggregator" else "each unit"
        text = f"The frequency is measured at {where}. Positive relief is less load, and a QoS above 1 is non-delivery."
        drawn.sections.append(Section(name, text, figures))
    return drawn


def _finding(name: str, run: RunFile, found: Mapping[str, Any]) -> Finding:
    if found["eta"] is None:
        return Finding(name, "The run ended before the service began to count.")
    if not found["ndc"]:
        return Finding(name, f"The reserve stayed within the contract; eta is {found['eta']:.3f}.", True)
    ict = run.settings["ict"]
    causes = [f"messages took at least {ict['latency_ms']:g} ms"]
    if found["lost_share"]:
        causes.append(f"{found['lost_share']:.1%} of them did not arrive")
    if found["short_s"] is not None:
        causes.append(f"the units within reach could not cover the bid at {found['short_s']:.0f} s")
    text = f"The contract was broken in {found['ndc']} samples; epsilon is {show(found['epsilon'])}."
    return Finding(name, f"{text} In this run {', and '.join(causes)}.", False)
