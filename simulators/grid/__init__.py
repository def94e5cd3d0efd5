"""The grid: its simulator, its model, the power flow and the base load."""

from aggbench.simulators.grid.simulator import Grid

__all__ = ["Grid"]
