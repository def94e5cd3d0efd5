"""PowerMax: its metrics, its requirements and its report."""

from aggbench.verification.studies.powermax.metrics import Metrics, measure
from aggbench.verification.studies.powermax.page import draw
from aggbench.verification.studies.powermax.requirements import judge

__all__ = ["Metrics", "draw", "judge", "measure"]
