"""The FRR case's requirements. docs/reference/verdicts.md states each."""

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.studies.frr.metrics import Metrics, Reserve, pushed_kw
from aggbench.verification.verdicts import common
from aggbench.verification.verdicts.cautions import grid_cautions
from aggbench.verification.verdicts.outages import Service, keeps_to, lost_service
from aggbench.verification.verdicts.verdict import Check, Verdict, against, limit, skipped

UNASKED_S = 120.0


def judge(run: RunFile, found: Metrics) -> Verdict:
    reserve = Reserve.of(run)
    service = Service.of_qos(reserve.time_s, run.settings["step_s"], reserve.qos, reserve.requested_kw > 0)
    asked = reserve.requested_kw > reserve.tolerance_kw
    never = "The reserve was never activated by more than the tolerance"
    idle = common.unshown(run, reserve.time_s[asked]) if asked.any() else never
    checks = {
        "follows": keeps_to(service, limit(run, "max_ndc", 0), "Delivery was outside the tolerance", idle),
        "releases": releases(run, reserve),
        "rebound": rebound(run, reserve),
        "owners": common.owners(run, run.settings["houses"]["comfort_tolerance_c"]),
    }
    return Verdict(checks, lost_service(run, service) | grid_cautions(run))


def releases(run: RunFile, reserve: Reserve) -> Check:
    """Delivery ends with the request, and does not begin before it."""
    return _while_unasked(run, reserve, reserve.delivered_kw, "The houses delivered")


def rebound(run: RunFile, reserve: Reserve) -> Check:
    """The houses may catch up by themselves, but the aggregator does not drive them beyond that."""
    if (added_kw := pushed_kw(run)) is None:
        return skipped("The thermostats' own choice is not recorded, as with devices or in an older file")
    return _while_unasked(run, reserve, added_kw, "Set-points drove the houses above their thermostats' choice")


def _while_unasked(run: RunFile, reserve: Reserve, power_kw: np.ndarray, what: str) -> Check:
    at_s, step_s = reserve.unasked_times_s(power_kw), run.settings["step_s"]
    most_s = limit(run, "unasked_s", UNASKED_S)
    lasted_s = len(at_s) * step_s
    if max(lasted_s, reserve.released_steps * step_s) <= most_s:
        return skipped(f"No request was followed by a pause of over {most_s:g} s; run longer to test this")
    said = f"{what} for {lasted_s:g} s while nothing was requested; {most_s:g} are allowed"
    return against(most_s, lasted_s, at_s[0] if len(at_s) else None, said)
