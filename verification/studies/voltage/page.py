"""The voltage study's report."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.contracts.periods import DAY_S
from aggbench.verification.measures.grid import LIMITS
from aggbench.verification.measures.labels import Number
from aggbench.verification.measures.summaries import HOURS, fault_marks, fault_titles, kind_series, rms
from aggbench.verification.report.figures import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    RED,
    YELLOW,
    Trace,
    figure,
    line,
    on_one_scale,
    text,
    values,
)
from aggbench.verification.report.leaderfigures import terms_table
from aggbench.verification.report.page import Figure, Finding, Page, Section, Table
from aggbench.verification.studies.voltage.metrics import Metrics
from aggbench.verification.studies.voltage.series import FarEnd, zone_kvar

Results = Mapping[str, Metrics]
PUBLISHED = {
    "none": ("0.90 to 1.05", "EVs charge on arrival"),
    "autonomous": ("0.915 to 1.02", "Charging moves towards midnight; zones use about the same reactive power"),
    "hybrid": ("0.915 to 1.02", "More often within 0.965 to 0.985; fewer spikes; zone 5 uses more than zone 1"),
}
PUBLISHED_BAND_PU = (0.965, 0.985)
WHY_DIFFERENT = (
    "The published case is from the iPower project. Its grid data, profiles, gains and costs were not published, so "
    "ours differ. Our DSO aims at service.reference_pu, by default 1, which lies above the published band of 0.965 to "
    "0.985; and our EVs keep a choice for autonomous.hold_s. Compare patterns, not figures."
)
BIN_PU = 0.0025
TIME_OF_DAY = "Time of day (h)"


def draw(runs: Mapping[str, RunFile], results: Results) -> Page:
    ends = {name: FarEnd.of(run) for name, run in runs.items()}
    ends = {name: far for name, far in ends.items() if results[name]["min_vm_pu"] is not None}
    drawn = Page(
        "Hybrid voltage control", [Finding(name, "No voltage was recorded.") for name in runs if name not in ends]
    )
    runs = {name: runs[name] for name in ends}
    colours = dict(zip(runs, cycle(COLOURS)))
    for name in runs:
        drawn.findings += [
            _finding(name, runs[name], results[name]),
            *_takeover(name, runs[name], results[name]),
            *_cost_of_fallback(name, runs, ends, results[name]),
        ]
    marks = {label: at for run in runs.values() for label, at in fault_marks(run, 3600).items()}
    over_time = [line(name, far.time_s / 3600, far.vm_pu, colours[name]) for name, far in ends.items()]
    for low_pu in {run.settings["grid"].get("min_vm_pu", LIMITS["min_vm_pu"]) for run in runs.values()}:
        ends_h = [0, max(run.simulated_s for run in runs.values()) / 3600]
        over_time.append(line("limit", ends_h, [low_pu] * 2, RED, dash="dash"))
    shares = [_distribution(name, far, colours[name]) for name, far in ends.items()]
    below = [_cumulative(name, far, colours[name]) for name, far in ends.items()]
    bars = [_zone_bars(name, results[name]["zone_kvar"], colours[name]) for name in runs]
    by_zone = figure("Mean magnitude", bars, "kvar per inverter", "Zone, from the substation outward")
    voltages = [
        figure("Cumulative distribution", below, "Share of the time at or below", "Voltage (pu)"),
        figure("Distribution", shares, f"Share of the time, per {BIN_PU} pu", "Voltage (pu)"),
        figure("Over time", over_time, "Voltage (pu)", HOURS, marks),
    ]
    drawn.sections = [
        Section("Voltage at the far end", ", ".join({run.facts["far_bus"]: 0 for run in runs.values()}), voltages),
        Section("Beside the published results", WHY_DIFFERENT, tables=[_published(runs, ends, results)]),
        Section(
            "Load by kind", "The mean day.", on_one_scale([_load_by_kind(name, run) for name, run in runs.items()])
        ),
        Section(
            "One PV and one EV", "The last of each in the far zone, in the last 36 hours.", _one_of_each(runs, colours)
        ),
        Section(
            "Reactive power by zone",
            "Positive is absorbed, which lowers the voltage.",
            [by_zone, *on_one_scale([_zones_day(n, run) for n, run in runs.items() if any(results[n]["zone_kvar"])])],
        ),
        *(_hierarchy(name, run) for name, run in runs.items()),
    ]
    return drawn


def _finding(name: str, run: RunFile, found: Metrics) -> Finding:
    said = (
        f"The far end stayed between {found['min_vm_pu']:.3f} and {found['max_vm_pu']:.3f} pu, "
        f"with an RMS deviation of {found['rms_deviation_pu']:.4f} pu. "
        f"EVs lacked {found['ev_unmet_kwh']:.1f} kWh in all on leaving."
    )
    if found["solver_failures"]:
        said += f" The DSO's solver failed {found['solver_failures']} times."
    return Finding(name, said)


def _takeover(name: str, run: RunFile, found: Metrics) -> list[Finding]:
    if not found["takeover_s"]:
        return []
    fault = run.facts["faults"][0]
    struck = f"{fault_titles(run)[fault['name']]} at {fault['at_ms'] / 3_600_000:.4g} h"
    return [Finding(name, f"After the {struck}, the gateways agreed on their leaders in {found['takeover_s']:.0f} s.")]


def _cost_of_fallback(
    name: str, runs: Mapping[str, RunFile], ends: Mapping[str, FarEnd], found: Metrics
) -> list[Finding]:
    """The fair measure is the same run without its faults. Failing that, the same hours of its other days."""
    far = ends[name]
    if found["rms_fallback_pu"] is None or found["fallback_s"] is None:
        struck = far.hybrid and runs[name].facts["faults"]
        return [Finding(name, "No zone ran out of orders, despite the faults.")] if struck else []
    said = (
        f"For {found['fallback_s'] / 60:.0f} min a zone's units had no orders, and carried on by themselves. "
        f"The RMS deviation then was {found['rms_fallback_pu']:.4f} pu"
    )
    for other, run in runs.items():
        alike = run.settings | {"faults": 0, "ict": 0} == runs[name].settings | {"faults": 0, "ict": 0}
        if alike and len(ends[other].fallback) == len(far.fallback) and not ends[other].fallback.any():
            spared_pu = rms(ends[other].deviation_pu[far.fallback]) or 0.0
            return [Finding(name, f"{said}, against {spared_pu:.4f} pu in the same minutes of {other}.")]
    if found["rms_same_hours_pu"] is not None:
        said += f", against {found['rms_same_hours_pu']:.4f} pu in the same hours of the other days"
    return [Finding(name, f"{said}. For an exact comparison, report it with the same run without faults.")]


def _distribution(name: str, far: FarEnd, colour: str) -> Trace:
    bins = np.round(far.vm_pu[~np.isnan(far.vm_pu)] / BIN_PU).astype(int)
    counts = np.append(np.bincount(bins - bins.min() + 1), 0)
    return line(name, (np.arange(len(counts)) + bins.min() - 1) * BIN_PU, counts / len(bins), colour)


def _cumulative(name: str, far: FarEnd, colour: str) -> Trace:
    vm_pu = np.sort(far.vm_pu[~np.isnan(far.vm_pu)])
    return line(name, vm_pu, np.arange(1, len(vm_pu) + 1) / len(vm_pu), colour, steps=True)


def _zone_bars(name: str, kvar: list[Number], colour: str) -> Trace:
    zones = [f"zone-{number + 1}" for number in range(len(kvar))]
    return {
        "type": "bar",
        "name": text(name),
        "x": zones,
        "y": values(np.array(kvar, dtype=float)),
        "marker": {"color": colour},
    }


def _published(runs: Mapping[str, RunFile], ends: Mapping[str, FarEnd], results: Results) -> Table:
    rows = []
    for name, run in runs.items():
        found, vm_pu = results[name], ends[name].vm_pu
        in_band = float(((PUBLISHED_BAND_PU[0] <= vm_pu) & (vm_pu <= PUBLISHED_BAND_PU[1])).mean())
        ours = f"{found['min_vm_pu']:.3f} to {found['max_vm_pu']:.3f}"
        rows.append([name, ours, in_band, *PUBLISHED[run.settings["control"]["scheme"]]])
    return Table(["Run", "Range (pu)", "Share in 0.965 to 0.985", "Published range", "Also published"], rows)


def _mean_day(name: str, time_s: np.ndarray, series: np.ndarray, colour: str) -> Trace:
    rows = min(len(time_s), len(series))
    day = pd.Series(series[:rows]).groupby(time_s[:rows] % DAY_S).mean()
    return line(name, day.index.to_numpy() / 3600, day.to_numpy(), colour)


def _load_by_kind(name: str, run: RunFile) -> Figure:
    kinds = (
        ("households", run.series("grid/base_kw"), GREY),
        ("EVs", kind_series(run, "units/power_kw", "ev"), BLUE),
        ("PV", kind_series(run, "units/power_kw", "pv"), YELLOW),
        ("at the substation", run.series("grid/grid_kw"), INK),
    )
    return figure(
        name, [_mean_day(label, run.time_s("grid"), kw, colour) for label, kw, colour in kinds], "kW", TIME_OF_DAY
    )


def _zones_day(name: str, run: RunFile) -> Figure:
    zones = zip(run.columns("inverters/ordered"), zone_kvar(run).T, cycle(COLOURS), strict=False)
    traces = [_mean_day(zone, run.time_s("inverters"), kvar, colour) for zone, kvar, colour in zones]
    return figure(f"{name}, the mean day", traces, "kvar per inverter", TIME_OF_DAY)


def _one_of_each(runs: Mapping[str, RunFile], colours: Mapping[str, str]) -> list[Figure]:
    figures = []
    for title, kind, series, unit in (
        ("PV: active power", "pv", "units/power_kw", "kW"),
        ("PV: reactive power", "pv", "inverters/reactive_kvar", "kvar absorbed"),
        ("EV: power", "ev", "units/power_kw", "kW"),
        ("EV: charge", "ev", "units/state", "State of charge"),
    ):
        traces = []
        for name, run in runs.items():
            units = run.facts["units"]
            if not (own := [unit for unit, its in zip(units["name"], units["kind"], strict=True) if its == kind]):
                continue
            found = run.series(series, run.columns(series).index(own[-1]))
            time_s = run.time_s("units")[: len(found)]
            shown = time_s >= run.simulated_s - 1.5 * DAY_S
            traces.append(line(name, time_s[shown] / 3600, found[: len(time_s)][shown], colours[name]))
        if traces:
            figures.append(figure(title, traces, unit, HOURS))
    return figures


def _hierarchy(name: str, run: RunFile) -> Section:
    control, figures = run.settings["control"], []
    rows = [[n, zone["meter"], len(zone["buses"]), zone["buses"][:20]] for n, zone in enumerate(run.facts["zones"], 1)]
    tables = [Table(["Zone", "Meter", "Load buses", "The first of them"], rows)]
    if control["scheme"] == "hybrid":
        hours, ordered = run.time_s("inverters") / 3600, run.series("inverters/ordered")
        zones = zip(run.columns("inverters/ordered"), ordered.T, cycle(COLOURS), strict=False)
        traces = [line(zone, hours[: len(share)], share, colour) for zone, share, colour in zones]
        figures.append(figure("Inverters under orders", traces, "Share", HOURS, fault_marks(run, 3600), height=280))
        if control["leaders"] == "elected":
            tables.append(terms_table("Terms of office", run))
    return Section(f"{name}: zones and leaders", figures=figures, tables=tables, folded=not run.facts["faults"])
