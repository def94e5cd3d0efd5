"""PowerMax's central model predictive control, and the planner that the agents share.

A plan minimises the sum of these terms over all steps:

- Each building's squared distance from 22 C, and each EV's from a charge of 0.9, in half-widths of its band.
- `comfort_weight` times the squared distance outside the band, which is 21 to 23 C, or a charge of 0.2 to 0.9. From a
  step before an EV leaves until it returns, its band is a full charge.
- `cap_weight` times the squared kW beyond the cap, or at other hours beyond the feeder's limits.
- A thousandth of each unit's squared kW, which makes the best plan unique.

If a plan uses up PV power by heating and cooling a building at once, it is solved again with each building held to one
of the two in those steps. Planners know the EVs, their trips and the households' load.

A limit that cannot be met is passed as little as the weights allow, with the event `slack`. If the solver gives up, the
event is `solver_failed` and the last good plan is followed; with none, the units stay neutral. The plan's own
prediction stands in for a lost report, and the last forecast for a lost one. A set-point holds for one more step.
"""

from aggbench.controllers.mpc.central import CentralMpc

__all__ = ["CentralMpc"]
