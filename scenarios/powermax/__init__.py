"""PowerMax: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.powermax.plan import prepare
from aggbench.scenarios.powermax.settings import PowermaxSettings as Settings
from aggbench.scenarios.powermax.wiring import wire

__all__ = ["Settings", "prepare", "wire"]
