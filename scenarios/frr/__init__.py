"""Frequency restoration reserve: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.frr.wiring import Settings, prepare, wire

__all__ = ["Settings", "prepare", "wire"]
