"""PowerMax: its metrics and its report."""

from aggbench.verification.studies.powermax.metrics import Metrics, measure
from aggbench.verification.studies.powermax.page import draw

__all__ = ["Metrics", "draw", "measure"]
