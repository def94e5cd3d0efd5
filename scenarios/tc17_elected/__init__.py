"""TC17 with elected aggregators: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.tc17_elected.wiring import Settings, prepare, wire

__all__ = ["Settings", "prepare", "wire"]
