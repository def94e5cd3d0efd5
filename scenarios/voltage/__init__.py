"""Hybrid voltage control: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.voltage.wiring import Settings, prepare, wire

__all__ = ["Settings", "prepare", "wire"]
