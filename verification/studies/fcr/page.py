"""Frequency containment reserve: the report."""

from collections.abc import Mapping

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.summaries import fault_marks, kind_series
from aggbench.verification.report.figures import BLUE, INK, ORANGE, RED, band, figure, line
from aggbench.verification.report.page import Finding, Page, Section, show
from aggbench.verification.studies.fcr.metrics import Metrics, Response


def draw(runs: Mapping[str, RunFile], results: Mapping[str, Metrics]) -> Page:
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


def _finding(name: str, run: RunFile, found: Metrics) -> Finding:
    if found["eta"] is None:
        return Finding(name, "The run ended before the service began to count.")
    if not found["ndc"]:
        return Finding(name, f"The reserve stayed within the contract; eta is {found['eta']:.3f}.")
    ict = run.settings["ict"]
    causes = [f"messages took at least {ict['latency_ms']:g} ms"]
    if found["lost_share"]:
        causes.append(f"{found['lost_share']:.1%} of them did not arrive")
    if found["short_s"] is not None:
        causes.append(f"the units within reach could not cover the bid at {found['short_s']:.0f} s")
    text = f"The contract was broken in {found['ndc']} samples; epsilon is {show(found['epsilon'])}."
    return Finding(name, f"{text} In this run {', and '.join(causes)}.")
