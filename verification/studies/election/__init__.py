"""The election study: its metrics and its report."""

from aggbench.verification.studies.election.metrics import Metrics, measure
from aggbench.verification.studies.election.page import draw

__all__ = ["Metrics", "draw", "measure"]
