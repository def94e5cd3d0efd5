"""The requirements that every study has."""

import re

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.owners import owners_qos, with_bands
from aggbench.verification.verdicts.verdict import Check, against, skipped

# How a run's `failure` reads when a controller caused it: in this process, or in one of its own.
BY_CONTROLLER = re.compile(r", running as .+, failed at | sent a bad `| sent `.*` to the unknown ", re.DOTALL)
BY_SIMULATOR = re.compile(r"simulator (.+?) \(")
WHEN = re.compile(r" at (\d+\.\d{3}) s\b")
NO_CONTROLLERS = ("ict", "ders", "grid", "dso", "frequency", "feeder")
ROUNDING = 1e-3


def runs(run: RunFile) -> Check:
    """No controller raised, hung, or sent a message that cannot be delivered."""
    remote = BY_SIMULATOR.match(run.failure)
    devices = {device.get("simulator") for device in run.settings.get("devices", {}).values()}
    if BY_CONTROLLER.search(run.failure) or (remote and remote[1] not in (*NO_CONTROLLERS, *devices)):
        when = WHEN.search(run.failure)  # the recording may end up to a step sooner
        return Check("failed", f"The run stopped: {run.failure}", -1.0, float(when[1]) if when else run.simulated_s)
    return Check("passed", "No controller raised, hung, or sent what cannot be delivered", 1.0)


def owners(run: RunFile, tolerance_c: float = 0.5) -> Check:
    """No unit's temperature or charge is beyond what its owner accepts, unless it was already so at the start."""
    names, worst, first = with_bands(run), (0.0, 0, 0), 0
    allowed = None
    for qos in owners_qos(run, tolerance_c):
        if qos.size:
            allowed = np.fmax(qos[0], 1.0) + ROUNDING if allowed is None else allowed
            share = np.nan_to_num(qos / allowed)
            row, unit = np.unravel_index(share.argmax(), share.shape)
            worst = max(worst, (float(share[row, unit]), first + int(row), int(unit)), key=lambda found: found[0])
        first += len(qos)
    if allowed is None:
        return skipped("No unit has a temperature or a charge to keep")
    share_used, row_number, column = worst
    if not share_used:
        return against(1, 0, None, "Every temperature and charge stayed in its owner's ideal band")
    at_s = run.time_s("units")[row_number]
    return against(
        1, share_used, at_s, f"{names[column]} used {share_used:.0%} of its owner's tolerance, at {at_s:g} s"
    )


def unshown(run: RunFile, asked_s: np.ndarray) -> str:
    """Say so if the service was not asked for once any fault could show, which is when the last orders have run out."""
    lease_s = run.facts.get("lease_s", 0.0)
    shown_s = [min(fault["at_ms"] / 1000 + lease_s, fault["end_ms"] / 1000) for fault in run.facts["faults"]]
    if not shown_s or (asked_s >= min(shown_s)).any():
        return ""
    return f"Nothing was asked from {min(shown_s):g} s on, when a fault could first show; strike earlier, or run longer"
