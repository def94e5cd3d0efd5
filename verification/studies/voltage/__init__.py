"""Hybrid voltage control: its metrics and its report."""

from aggbench.verification.studies.voltage.metrics import Metrics, measure
from aggbench.verification.studies.voltage.page import draw

__all__ = ["Metrics", "draw", "measure"]
