"""The FRR case's requirements. docs/reference/verdicts.md states each."""

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.studies.frr.metrics import Metrics, Reserve
from aggbench.verification.verdicts import common
from aggbench.verification.verdicts.cautions import grid_cautions
from aggbench.verification.verdicts.outages import Service, keeps_to, lost_service
from aggbench.verification.verdicts.verdict import Check, Verdict, against, limit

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
        "owners": common.owners(run, run.settings["houses"]["comfort_tolerance_c"]),
    }
    return Verdict(checks, lost_service(run, service) | grid_cautions(run))


def releases(run: RunFile, reserve: Reserve) -> Check:
    """Delivery ends with the request, and does not begin before it."""
    at_s, most_s = reserve.unasked_s, limit(run, "unasked_s", UNASKED_S)
    unasked_s = len(at_s) * run.settings["step_s"]
    said = f"The houses delivered for {unasked_s:g} s while nothing was requested; {most_s:g} are allowed"
    return against(most_s, unasked_s, at_s[0] if len(at_s) else None, said)
