"""TC17's aggregator, and its picture of its units."""

from aggbench.controllers.aggregator.supervising import Aggregator

__all__ = ["Aggregator"]
