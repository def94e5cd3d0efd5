"""The voltage study's metrics, from the run file alone."""

from typing import Annotated, TypedDict

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.labels import Number
from aggbench.verification.measures.summaries import count_events, kind_series, number, rms, unmet_kwh
from aggbench.verification.studies.voltage.series import FarEnd, zone_kvar


class Metrics(TypedDict, total=False):
    min_vm_pu: Annotated[Number, "Lowest voltage at the far end (pu)"]
    max_vm_pu: Annotated[Number, "Highest voltage at the far end (pu)"]
    rms_deviation_pu: Annotated[Number, "RMS deviation there (pu)"]
    share_in_band: Annotated[Number, "Share of the time in the band"]
    zone_kvar: Annotated[list[Number], "Mean kvar per inverter, by zone"]
    ev_unmet_kwh: Annotated[Number, "Charge that EVs lacked on leaving (kWh)"]
    ev_step_kw: Annotated[Number, "Largest rise of EV load in one step (kW)"]
    peak_kw: Annotated[Number, "Peak load (kW)"]
    fallback_s: Annotated[Number, "Time with a zone out of orders (s)"]
    rms_fallback_pu: Annotated[Number, "RMS deviation in that time (pu)"]
    rms_same_hours_pu: Annotated[Number, "In the same hours of other days (pu)"]
    solver_failures: Annotated[int, "Solver failures"]


def measure(run: RunFile) -> Metrics:
    """Voltages are those at the far end."""
    far = FarEnd.of(run)
    known_pu = far.deviation_pu[~np.isnan(far.deviation_pu)]
    ev_steps_kw = np.diff(kind_series(run, "units/power_kw", "ev"))
    magnitudes = zone_kvar(run, np.abs)
    return {
        "min_vm_pu": number(np.min, far.vm_pu),
        "max_vm_pu": number(np.max, far.vm_pu),
        "rms_deviation_pu": rms(known_pu),
        "share_in_band": number(np.mean, abs(known_pu) <= run.settings["service"]["band_pu"]),
        "zone_kvar": [number(np.mean, column) for column in magnitudes.T],
        "ev_unmet_kwh": unmet_kwh(run),
        "ev_step_kw": number(np.max, ev_steps_kw),
        "peak_kw": number(np.max, run.series("grid/grid_kw")),
        "fallback_s": float(far.fallback.sum() * run.settings["step_s"]) if far.hybrid else None,
        "rms_fallback_pu": rms(far.deviation_pu[far.fallback]),
        "rms_same_hours_pu": rms(far.deviation_pu[far.same_hours()]),
        "solver_failures": count_events(run, "solver_failed"),
    }
