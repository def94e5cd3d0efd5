"""TC17's settings, and those of the elections."""

from aggbench.scenarios.parts.elections.hierarchy import ElectingSettings
from aggbench.scenarios.parts.elections.membership import HierarchySettings
from aggbench.scenarios.tc17.settings import Tc17Settings


class ElectedTable(HierarchySettings):
    compare: bool = True
    """Whether the run also simulates fixed aggregators under the same faults, for the report to compare."""


class ElectedSettings(Tc17Settings, ElectingSettings):
    election: ElectedTable = ElectedTable()
