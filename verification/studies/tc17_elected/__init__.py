"""TC17 with elected aggregators: its metrics and its report."""

from aggbench.verification.studies.tc17_elected.metrics import Metrics, measure
from aggbench.verification.studies.tc17_elected.page import draw

__all__ = ["Metrics", "draw", "measure"]
