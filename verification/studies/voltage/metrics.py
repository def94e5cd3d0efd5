"""The voltage study's metrics, from the run file alone."""

from typing import Any

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.summaries import count_events, kind_series, number, rms, unmet_kwh
from aggbench.verification.studies.voltage.page import LABELS, page
from aggbench.verification.studies.voltage.series import FarEnd, zone_kvar

__all__ = ["LABELS", "metrics", "page"]


def metrics(run: RunFile) -> dict[str, Any]:
    """Voltages are those at the far end, unless the name says `grid`."""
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
        "grid_min_vm_pu": number(np.min, run.series("grid/min_vm_pu")),
        "fallback_s": float(far.fallback.sum() * run.settings["step_s"]) if far.hybrid else None,
        "rms_fallback_pu": rms(far.deviation_pu[far.fallback]),
        "rms_same_hours_pu": rms(far.deviation_pu[far.same_hours()]),
        "solver_failures": count_events(run, "solver_failed"),
        "failed_power_flows": len(far.vm_pu) - len(known_pu),
    }
