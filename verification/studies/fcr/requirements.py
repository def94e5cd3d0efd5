"""FCR's requirements. docs/reference/verdicts.md states each."""

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.studies.fcr.metrics import Metrics, Response
from aggbench.verification.verdicts import common
from aggbench.verification.verdicts.cautions import grid_cautions
from aggbench.verification.verdicts.outages import Service, keeps_to, lost_service
from aggbench.verification.verdicts.verdict import Verdict, limit


def judge(run: RunFile, found: Metrics) -> Verdict:
    response, terms = Response.of(run), run.settings["service"]
    due = response.time_s >= terms["start_s"]
    service = Service.of_qos(response.time_s, run.settings["step_s"], response.qos, due)
    # Only where doing nothing would have broken the contract has anything been shown.
    asked = due & ((response.low_kw > 0) | (response.high_kw < 0))
    never = "The frequency never asked for a response; make the run longer, or the deviation larger"
    idle = common.unshown(run, response.time_s[asked]) if asked.any() else never
    follows = keeps_to(service, limit(run, "max_ndc", 0), "The response was outside the acceptable range", idle)
    cautions = lost_service(run, service) | grid_cautions(run, terms["start_s"])
    return Verdict({"follows": follows, "owners": common.owners(run)}, cautions)
