"""Fitting TC17 to a grid: the congestion point and its limit, the offers, and the units with their places."""

from aggbench.scenarios.tc17.sizing.outcome import Sizing
from aggbench.scenarios.tc17.sizing.sizer import cut_time_s, size

__all__ = ["Sizing", "cut_time_s", "size"]
