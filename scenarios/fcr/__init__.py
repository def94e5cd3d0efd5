"""Frequency containment reserve: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.fcr.plan import Settings, prepare, wire

__all__ = ["Settings", "prepare", "wire"]
