"""PowerMax: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.powermax.wiring import Settings, prepare, wire

__all__ = ["Settings", "prepare", "wire"]
