"""ERIGrid test case 17: its metrics, its requirements and its report."""

from aggbench.verification.studies.tc17.metrics import Metrics, measure
from aggbench.verification.studies.tc17.page import draw
from aggbench.verification.studies.tc17.requirements import judge

__all__ = ["Metrics", "draw", "judge", "measure"]
