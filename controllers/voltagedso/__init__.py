"""The DSO of hybrid voltage control, and its state estimation."""

from aggbench.controllers.voltagedso.dso import VoltageDso

__all__ = ["VoltageDso"]
