"""The election study: its metrics, its requirements and its report."""

from aggbench.verification.studies.election.metrics import Metrics, measure
from aggbench.verification.studies.election.page import draw
from aggbench.verification.studies.election.requirements import judge

__all__ = ["Metrics", "draw", "judge", "measure"]
