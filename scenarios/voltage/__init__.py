"""Hybrid voltage control: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.voltage.plan import prepare
from aggbench.scenarios.voltage.settings import VoltageSettings as Settings
from aggbench.scenarios.voltage.wiring import wire

__all__ = ["Settings", "prepare", "wire"]
