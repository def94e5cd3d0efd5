"""Hybrid voltage control: its metrics, its requirements and its report."""

from aggbench.verification.studies.voltage.metrics import Metrics, measure
from aggbench.verification.studies.voltage.page import draw
from aggbench.verification.studies.voltage.requirements import judge

__all__ = ["Metrics", "draw", "judge", "measure"]
