"""Frequency restoration reserve: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.frr.plan import prepare
from aggbench.scenarios.frr.settings import FrrSettings as Settings
from aggbench.scenarios.frr.wiring import wire

__all__ = ["Settings", "prepare", "wire"]
