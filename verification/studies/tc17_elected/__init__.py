"""TC17 with elected aggregators: its metrics, its requirements and its report."""

from aggbench.verification.studies.tc17.requirements import judge
from aggbench.verification.studies.tc17_elected.metrics import Metrics, measure
from aggbench.verification.studies.tc17_elected.page import draw

__all__ = ["Metrics", "draw", "judge", "measure"]
