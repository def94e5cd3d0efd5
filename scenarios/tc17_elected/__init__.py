"""TC17 with elected aggregators: its settings, plan, wiring and shipped files."""

from aggbench.scenarios.tc17_elected.plan import prepare
from aggbench.scenarios.tc17_elected.settings import ElectedSettings as Settings
from aggbench.scenarios.tc17_elected.wiring import wire

__all__ = ["Settings", "prepare", "wire"]
