"""ERIGrid test case 17: its metrics and its report."""

from aggbench.verification.studies.tc17.metrics import Metrics, measure
from aggbench.verification.studies.tc17.page import draw

__all__ = ["Metrics", "draw", "measure"]
