"""The voltage study's requirements. docs/reference/verdicts.md states each."""

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.grid import GridState
from aggbench.verification.studies.voltage.metrics import Metrics
from aggbench.verification.studies.voltage.series import FarEnd
from aggbench.verification.verdicts import common
from aggbench.verification.verdicts.cautions import grid_cautions
from aggbench.verification.verdicts.outages import Service
from aggbench.verification.verdicts.verdict import Check, Verdict, against, inconclusive, limit

DAY_S = 86400
OUTAGE_S = 600.0
FAR = 0.25  # a margin at which the controllers may have had nothing to do


def judge(run: RunFile, found: Metrics) -> Verdict:
    return Verdict({"voltage": voltage(run), "owners": common.owners(run)}, lost_orders(run) | grid_cautions(run))


def lost_orders(run: RunFile) -> dict[str, str]:
    """The units' own controllers may keep the voltage while the hierarchy, which is under test, does nothing."""
    far = FarEnd.of(run)
    orders = Service(far.time_s, run.settings["step_s"], far.fallback, ~far.fallback, np.ones_like(far.fallback))
    out_s, at_s = orders.longest()
    if out_s <= limit(run, "outage_s", OUTAGE_S):
        return {}
    return {"service_lost": f"a zone's units had no orders for {out_s:g} s, from {at_s:g} s"}


def voltage(run: RunFile) -> Check:
    """Every bus stays within the grid's limits and those of the units' controllers."""
    grid, tuning = GridState.of(run), run.settings["autonomous"]
    if grid is None or not len(grid.time_s):
        return inconclusive("No voltage was recorded")
    if grid.failed.any():
        at_s = float(grid.time_s[grid.failed][0])
        return Check("failed", f"The grid had no power flow in {grid.failed.sum()} steps, from {at_s:g} s", -1.0, at_s)
    low, high = max(grid.limits["min_vm_pu"], tuning["min_pu"]), min(grid.limits["max_vm_pu"], tuning["max_pu"])
    middle = (low + high) / 2
    off_pu = np.maximum(middle - grid.min_pu, grid.max_pu - middle)
    said = (
        f"The voltages lay from {grid.min_pu.min():.3f} to {grid.max_pu.max():.3f} pu; {low:g} to {high:g} are allowed"
    )
    check = against(max(high - middle, 0.0), float(off_pu.max()), grid.time_s[off_pu.argmax()], said)
    doubt = common.unshown(run, grid.time_s)
    if run.simulated_s < DAY_S and (check.margin or 0.0) > FAR:
        doubt = f"{said}. That is far from the limits, and a day's peaks of load and sun were not run; make it longer"
    return inconclusive(doubt) if doubt and check.result == "passed" else check
