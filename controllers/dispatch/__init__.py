"""TC17's dispatch unit: the merit order, failure detectors and metering."""

from aggbench.controllers.dispatch.unit import MeritOrderDispatch

__all__ = ["MeritOrderDispatch"]
