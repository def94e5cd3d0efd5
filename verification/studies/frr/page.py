"""Frequency restoration reserve: the report."""

from collections.abc import Mapping

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures import summaries
from aggbench.verification.report.figures import BLUE, GREY, INK, ORANGE, band, figure, line, on_one_scale
from aggbench.verification.report.page import Figure, Finding, Page, Section, show
from aggbench.verification.studies.frr.metrics import Metrics


def draw(runs: Mapping[str, RunFile], results: Mapping[str, Metrics]) -> Page:
    drawn = {name: run for name, run in runs.items() if "units/state" in run.names}
    return Page(
        "Frequency restoration reserve from heated houses",
        [_finding(name, run, results[name]) for name, run in runs.items()],
        [
            Section(
                "Requested and delivered power",
                "Delivery is what the houses would have drawn by themselves, less what they drew. "
                "It is negative while they catch up afterwards.",
                on_one_scale([_power(name, run) for name, run in drawn.items()]),
            ),
            Section(
                "Indoor temperature", figures=on_one_scale([_temperatures(name, run) for name, run in drawn.items()])
            ),
        ],
    )


def _finding(name: str, run: RunFile, found: Metrics) -> Finding:
    if found["rms_kw"] is None:
        return Finding(name, "The reserve was not activated.")
    text = (
        f"With {run.facts['available_houses']} of {run.facts['houses']} houses in reach, the aggregator delivered "
        f"{found['delivered_share']:.0%} of the energy requested, with an RMS error of {found['rms_kw']:.1f} kW. "
        f"Steps outside the tolerance: {show(found['ndc'])}."
    )
    if found["withheld_kwh"]:
        text += f" It withheld {found['withheld_kwh']:.3g} kWh from houses that were colder than their owners accept."
    if found["forced_kwh"]:
        text += f" It forced {found['forced_kwh']:.3g} kWh on houses that were warmer than their owners accept."
    if found["unasked_s"]:
        text += f" It delivered for {found['unasked_s']:g} s while nothing was requested."
    if round(found["rebound_kw"] or 0):
        text += f" Outside the request, the houses drew up to {found['rebound_kw']:.0f} kW above their baseline."
    return Finding(name, text)


def _power(name: str, run: RunFile) -> Figure:
    time_s = run.time_s("units")
    traces = [
        line("requested", run.time_s("service"), run.series("service/requested_kw"), INK, steps=True),
        line("delivered", time_s, run.series("units/delivered_kw"), BLUE),
        line("the houses' consumption", time_s, run.series("units/power_kw").sum(1), ORANGE, dash="dot"),
    ]
    return figure(name, traces, "Power (kW)", marks=summaries.fault_marks(run))


def _temperatures(name: str, run: RunFile) -> Figure:
    time_s, temperature_c = run.time_s("units"), run.series("units/state")
    low_c, high_c = (np.full(len(time_s), c) for c in (min(run.facts["min_c"]), max(run.facts["max_c"])))
    traces = [
        *band("comfort band", time_s, low_c, high_c),
        line("mean", time_s, temperature_c.mean(1), BLUE),
        line("coldest house", time_s, temperature_c.min(1), GREY),
        line("warmest house", time_s, temperature_c.max(1), ORANGE),
    ]
    return figure(name, traces, "Temperature (C)")
