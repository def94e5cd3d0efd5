"""The tables `ict` and `faults`, checked and made into the ICT simulator's settings."""

from aggbench.scenarios.parts.network.faults import FaultKind, FaultSettings, plan_network
from aggbench.scenarios.parts.network.links import IctSettings, Transport, unused_link_keys

__all__ = ["FaultKind", "FaultSettings", "IctSettings", "Transport", "plan_network", "unused_link_keys"]
