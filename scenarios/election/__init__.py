"""The election study: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.election.plan import Settings, prepare, wire

__all__ = ["Settings", "prepare", "wire"]
