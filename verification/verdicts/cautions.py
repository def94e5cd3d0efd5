"""What went wrong in the system, whoever is to blame."""

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures import realtime
from aggbench.verification.measures.delivery import stretches
from aggbench.verification.measures.grid import GridState, point_of

DEVICE_TROUBLE = {
    "not_safe": "may not have been left at its safe set-point",
    "setpoint_refused": "refused set-points",
    "device_silent": "fell silent, and counted as delivering nothing meanwhile",
}


def lasting(flags: np.ndarray, step_s: float, grace_s: float) -> np.ndarray:
    """Return the flags without the spells that are over within the time that a service has to respond."""
    kept = flags.copy()
    for start, end in stretches(flags):
        kept[start:end] = (end - start) * step_s > grace_s
    return kept


def grid_cautions(run: RunFile, from_s: float = 0.0, grace_s: float = 0.0) -> dict[str, str]:
    """A watched branch is left to its study, which knows how soon its relief can come."""
    if not (grid := GridState.of(run, without=point_of(run)["branch"])):
        return {}
    step_s, due, found = run.settings["step_s"], grid.time_s >= from_s, {}

    def told(flags: np.ndarray) -> str:
        return f"for {np.count_nonzero(flags) * step_s:g} s, from {grid.time_s[flags][0]:g} s"

    failed = grid.failed & due
    if (over := lasting(grid.overloaded & due, step_s, grace_s) | failed).any():
        found["overload"] = f"the grid was overloaded {told(over)}"
        if not np.isnan(grid.loading[over]).all():
            worst = np.nanargmax(np.where(over, grid.loading, np.nan))
            found["overload"] += f", with {grid.branch[worst]} at up to {grid.loading[worst]:.0%} of its rating"
    if (off := lasting(grid.off_voltage & due, step_s, grace_s) & ~failed).any():
        least_pu = np.nanmin(grid.min_pu[off])
        worst_pu = least_pu if least_pu < grid.limits["min_vm_pu"] else np.nanmax(grid.max_pu[off])
        found["voltage"] = f"the voltage was outside its limits {told(off)}, at worst {worst_pu:.3f} pu"
    if failed.any():
        found["power_flow_failed"] = f"the power flow had no solution {told(failed)}"
    return found


def run_cautions(run: RunFile) -> dict[str, str]:
    found = {}
    if overruns := realtime.measure(run).get("overruns"):
        found["late"] = f"{overruns} steps came late on the wall clock"
    events = run.events
    if not (troubles := events[events.event.isin(DEVICE_TROUBLE)].drop_duplicates(["event", "subject"])).empty:
        told = zip(troubles.subject, troubles.event, strict=True)
        found["device"] = "; ".join(f"the device {name} {DEVICE_TROUBLE[event]}" for name, event in told)
    if not run.complete:
        why = run.failure.partition("\n")[0] or "killed, or still going"
        found["incomplete"] = f"the run holds only its first {run.simulated_s:g} s"
        if len(why) < 40:
            found["incomplete"] += f": {why}"
    return found
