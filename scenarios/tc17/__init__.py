"""ERIGrid test case 17: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.tc17.wiring import Settings, prepare, wire

__all__ = ["Settings", "prepare", "wire"]
