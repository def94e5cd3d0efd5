"""The election study: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.election.plan import prepare
from aggbench.scenarios.election.settings import ElectionSettings as Settings
from aggbench.scenarios.election.wiring import wire

__all__ = ["Settings", "prepare", "wire"]
