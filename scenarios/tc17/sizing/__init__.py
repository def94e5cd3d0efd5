"""Fitting TC17 to a grid: the congestion point and its limit, the offers, and the units with their places.

Units are placed where their effect is at least half the greatest. If the point is overloaded already, their kinds
balance, so that they add nothing to its flow while neutral. They also add nothing if the user's profiles bring an
overload later, or if the user gives the requests.

Units do *harm* if they take a voltage or another branch past its limit, or further past it than the grid is by itself.
They go to the first of the `sitings` at which they do none. With both `portfolio.placement` and `dispatch.offers`
given, harm is not warned of before the run, but still shows in its cautions. The suite's case files rely on that, to
keep the point, the offers and the units as they came out for the user's scenario.

Of a three-winding transformer, the most loaded winding is watched. These are refused before the run:

- a derived limit that would be negative, such as one on the import of a grid that exports;
- a branch that is out of service, has no rating, or has a flow that no unit could change;
- a branch that its reactive power alone overloads, since units move only active power;
- a portfolio in which no unit can relieve the point;
- any branch, if a device or someone else's simulator takes the grid's place.
"""

from aggbench.scenarios.tc17.sizing.outcome import Sizing
from aggbench.scenarios.tc17.sizing.sizer import cut_time_s, size

__all__ = ["Sizing", "cut_time_s", "size"]
