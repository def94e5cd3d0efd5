"""Frequency restoration reserve: its metrics and its report."""

from aggbench.verification.studies.frr.metrics import Metrics, measure
from aggbench.verification.studies.frr.page import draw

__all__ = ["Metrics", "draw", "measure"]
