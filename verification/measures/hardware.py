"""Each device of a run beside its model, and how its link held up."""

from collections.abc import Iterator, Mapping
from typing import Annotated, TypedDict

import numpy as np

from aggbench.formats.runfile.facts import DeviceFacts
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.labels import Number, labels_of
from aggbench.verification.report.figures import BLUE, GREY, ORANGE, figure, line
from aggbench.verification.report.page import Figure, Finding, Section, Table

COUNTS = ("errors", "lost", "late", "reordered")
MAX_FIGURES = 24
ABOUT = (
    "Each model ran beside its device, on the same set-points; the error is the device less the model. A gap is a "
    "step without a new reading. Errors are failed requests and unreadable samples; lost, late and reordered count "
    "UDP samples. The round trip is the median."
)


class DeviceMetrics(TypedDict):
    unit: Annotated[str, "Unit"]
    protocol: Annotated[str, "Protocol"]
    emulated: Annotated[bool, "Emulated"]
    rms_error_kw: Annotated[Number, "RMS error (kW)"]
    """The RMS difference between its power and its model's."""
    mean_error_kw: Annotated[Number, "Mean error (kW)"]
    max_error_kw: Annotated[Number, "Greatest error (kW)"]
    missing: Annotated[int, "Missing steps"]
    round_trip_ms: Annotated[Number, "Round trip (ms)"]
    errors: Annotated[int | None, "Errors"]
    lost: Annotated[int | None, "Lost"]
    late: Annotated[int | None, "Late"]
    reordered: Annotated[int | None, "Reordered"]
    safe: Annotated[bool | None, "Left safe"]
    released: Annotated[bool | None, "Handed back"]


def measure(run: RunFile) -> dict[str, DeviceMetrics]:
    """Return each device's figures, by its name."""
    if "hardware" not in run.facts:
        return {}
    ends = run.events[run.events.source == "bench"]
    safe = dict(zip(ends.subject, (ends.event == "safe").tolist(), strict=True))
    released = dict(zip(ends.subject, (ends.detail == "released").tolist(), strict=True))
    devices: dict[str, DeviceMetrics] = {}
    for spec, series in _devices(run):
        error_kw, trips_ms = (_known(v) for v in (series["power_kw"] - series["model_kw"], series["round_trip_ms"]))
        errors, lost, late, reordered = (int(n[-1]) if len(n := _known(series[key])) else None for key in COUNTS)
        devices[spec["name"]] = {
            "unit": spec["unit"],
            "protocol": spec["protocol"],
            "emulated": spec["emulate"],
            "rms_error_kw": float(np.sqrt(np.mean(error_kw**2))) if len(error_kw) else None,
            "mean_error_kw": float(error_kw.mean()) if len(error_kw) else None,
            "max_error_kw": float(abs(error_kw).max()) if len(error_kw) else None,
            "missing": int(np.isnan(series["power_kw"]).sum()),
            "round_trip_ms": round(float(np.median(trips_ms)), 2) if len(trips_ms) else None,
            "errors": errors,
            "lost": lost,
            "late": late,
            "reordered": reordered,
            "safe": safe.get(spec["name"]),
            "released": released.get(spec["name"]),
        }
    return devices


def findings(runs: Mapping[str, RunFile]) -> list[Finding]:
    said = []
    for name, run in runs.items():
        if not (devices := measure(run)):
            continue
        emulated = sum(found["emulated"] for found in devices.values())
        text = f"Devices in the loop: {len(devices)}" + (f", of which {emulated} emulated." if emulated else ".")
        if errors_kw := {n: found["rms_error_kw"] for n, found in devices.items() if found["rms_error_kw"] is not None}:
            worst = max(errors_kw, key=errors_kw.__getitem__)
            text += f" The furthest from its model was {worst}, by {errors_kw[worst]:.3f} kW RMS."
        if missing := sum(found["missing"] for found in devices.values()):
            text += f" Readings missing: {missing}."
        if unsafe := [device for device, found in devices.items() if found["safe"] is False]:
            text += f" Not confirmed safe at the end: {', '.join(unsafe)}."
        said.append(Finding(name, text))
    return said


def sections(runs: Mapping[str, RunFile]) -> list[Section]:
    tables, figures = [], []
    for name, run in runs.items():
        if devices := measure(run):
            rows = [[device, *found.values()] for device, found in devices.items()]
            tables.append(Table([name, *labels_of(DeviceMetrics).values()], rows))
            worst = sorted(devices, key=lambda device: -(devices[device]["rms_error_kw"] or 0))[:MAX_FIGURES]
            figures += [_beside_model(name, spec, series) for spec, series in _devices(run) if spec["name"] in worst]
    return [Section("Devices beside their models", ABOUT, figures, tables)] if tables else []


def _devices(run: RunFile) -> Iterator[tuple[DeviceFacts, dict[str, np.ndarray]]]:
    specs = run.facts["hardware"]["devices"]
    for group in ("devices", "grid_device"):
        keys = ("power_kw", "model_kw", "setpoint_kw", "round_trip_ms", *COUNTS)
        series = {key: run.series(f"{group}/{key}").astype(float) for key in keys}
        rows = min(len(run.time_s(group)), *map(len, series.values()))
        for column, spec in enumerate(spec for spec in specs if (spec["unit"] == "grid") == (group == "grid_device")):
            own = {key: values[:rows, column] if rows else np.empty(0) for key, values in series.items()}
            yield spec, own | {"time_s": run.time_s(group)[:rows]}


def _beside_model(name: str, spec: DeviceFacts, series: Mapping[str, np.ndarray]) -> Figure:
    time_s = series["time_s"]
    traces = [line("device", time_s, series["power_kw"], BLUE)]
    if spec["unit"] != "grid":
        traces.insert(0, line("set-point", time_s, series["setpoint_kw"], GREY, dash="dot"))
        traces.append(line("model", time_s, series["model_kw"], ORANGE, dash="dash"))
    return figure(f"{name}: {spec['name']} as {spec['unit']}", traces, "Power (kW)", height=280)


def _known(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]
