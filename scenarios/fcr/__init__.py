"""Frequency containment reserve: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.fcr.plan import prepare
from aggbench.scenarios.fcr.settings import FcrSettings as Settings
from aggbench.scenarios.fcr.wiring import wire

__all__ = ["Settings", "prepare", "wire"]
