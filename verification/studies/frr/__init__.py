"""Frequency restoration reserve: its metrics, its requirements and its report."""

from aggbench.verification.studies.frr.metrics import Metrics, measure
from aggbench.verification.studies.frr.page import draw
from aggbench.verification.studies.frr.requirements import judge

__all__ = ["Metrics", "draw", "judge", "measure"]
