"""Frequency containment reserve: its metrics, its requirements and its report."""

from aggbench.verification.studies.fcr.metrics import Metrics, measure
from aggbench.verification.studies.fcr.page import draw
from aggbench.verification.studies.fcr.requirements import judge

__all__ = ["Metrics", "draw", "judge", "measure"]
