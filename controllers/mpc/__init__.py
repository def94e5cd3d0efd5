"""PowerMax's central model predictive control, and the planner that the agents share."""

from aggbench.controllers.mpc.central import CentralMpc

__all__ = ["CentralMpc"]
