"""Frequency containment reserve: its metrics and its report."""

from aggbench.verification.studies.fcr.metrics import Metrics, measure
from aggbench.verification.studies.fcr.page import draw

__all__ = ["Metrics", "draw", "measure"]
