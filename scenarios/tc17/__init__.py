"""ERIGrid test case 17: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.tc17.plan import prepare
from aggbench.scenarios.tc17.settings import Tc17Settings as Settings
from aggbench.scenarios.tc17.wiring import wire

__all__ = ["Settings", "prepare", "wire"]
