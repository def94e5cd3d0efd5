"""The DERs: their simulator, each kind's physics, local control and the weather."""

from aggbench.simulators.ders.simulator import Ders

__all__ = ["Ders"]
