"""PowerMax's requirements. docs/reference/verdicts.md states each.

The default limit of `comfort` is ours. An `eta_owners` of 0.25 is as if every unit were at the edge of what its owner
accepts for 90 minutes a day. Switching everything off gives 0.66.
"""

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.owners import owners_qos
from aggbench.verification.services import powermax_qos
from aggbench.verification.studies.powermax.metrics import Metrics, collapsed, feeder_load
from aggbench.verification.verdicts import common
from aggbench.verification.verdicts.cautions import grid_cautions
from aggbench.verification.verdicts.outages import Service, keeps_to, lost_service
from aggbench.verification.verdicts.verdict import Check, Verdict, against, inconclusive, limit, skipped

ETA_OWNERS = 0.25


def judge(run: RunFile, found: Metrics) -> Verdict:
    terms, step_s, limit_kw = run.settings["service"], run.settings["step_s"], run.settings["feeder"]["import_kw"]
    export_kw = run.settings["feeder"]["export_kw"]
    time_s, load_kw, due = feeder_load(run)
    failed = collapsed(run, len(due))
    qos = np.where(failed, np.inf, powermax_qos(load_kw[: len(due)], terms["cap_kw"], terms["tolerance"]))
    service = Service.of_qos(time_s, step_s, qos, due)
    idle = common.unshown(run, time_s) if due.any() else "The run ended before the cap began to count"
    if due.any() and run.simulated_s < terms["start_s"] + terms["duration_s"]:
        idle = "The run ended before the cap did; make it longer"
    most_kw = limit_kw * (1 + terms["tolerance"])
    feeder = inconclusive("No load was recorded")
    if failed.any():
        feeder = Check("failed", f"The grid had no power flow in {failed.sum()} steps", -1.0, float(time_s[failed][0]))
    elif not np.isnan(load_kw).all():
        peak = np.nanargmax(load_kw)
        said = f"The feeder's load peaked at {load_kw[peak]:.1f} kW at {time_s[peak]:g} s"
        allowed = f"its limit of {limit_kw:g} kW and the tolerance allow {most_kw:g}"
        feeder = against(most_kw, float(load_kw[peak]), time_s[peak], f"{said}; {allowed}")
    checks = {
        "cap": keeps_to(service, terms["max_ndc"], "The load was over the cap and its tolerance", idle),
        "feeder": feeder,
        "comfort": comfort(run, found["eta_owners"]),
        "owners": common.owners(run),
    }
    cautions = lost_service(run, service) if checks["cap"].result == "failed" else {}
    overloads = []
    if (over := load_kw > most_kw).any():
        overloads.append(f"the feeder was over its limit of {limit_kw:g} kW for {over.sum() * step_s:g} s")
    if (out := -load_kw > export_kw * (1 + terms["tolerance"])).any():  # no fail, since PV cannot be curtailed
        lasted = f"for {out.sum() * step_s:g} s, with up to {-load_kw[out].min():.1f} kW"
        overloads.append(f"the feeder fed in over its limit of {export_kw:g} kW {lasted}")
    if overloads:
        cautions["overload"] = ", and ".join(overloads)
    return Verdict(checks, grid_cautions(run) | cautions)


def comfort(run: RunFile, eta: float | None) -> Check:
    """Units guard their owners' limits themselves, so `owners` alone would pass a controller that switches all off."""
    if eta is None:
        return skipped("No unit has a temperature or a charge to keep")
    most = limit(run, "eta_owners", ETA_OWNERS)
    said = f"The owners' eta was {eta:.3g}, where 1 is the edge of what they accept; {most:g} is allowed"
    if eta > most and (next(owners_qos(run))[0] > common.ROUNDING).any():
        return inconclusive(f"{said}. But some units started outside their ideal band; start them in it")
    return against(most, eta, None, said)
