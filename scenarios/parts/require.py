"""The table `require`: the limits of a run's verdict, and what must be recorded to judge a request for relief."""

from collections.abc import Mapping
from dataclasses import replace

from aggbench.controllers.base import to_ms
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.portfolio import at_rest
from aggbench.scenarios.parts.values import Period
from aggbench.simulators.ders.simulator import DersSetup
from aggbench.simulators.ders.units import fleet_name
from aggbench.simulators.ict.network import IctSetup, ReachSetup, Watched

UNHEARD = 0.01  # a link is too lossy to count on if it is this likely to lose all that is sent within the timeout


class RequireSettings(Table):
    """A study adds `skip`, a list of its requirements' names, and its own limits."""

    outage_s: Period = 30
    """The longest outage of the service that is accepted."""


class ReliefRequirements(RequireSettings):
    bite: bool = True
    """Whether a pass needs a fault that was exercised. A file that keeps a hunt's finding says false."""


def watching(
    ict: IctSetup, ders: DersSetup, links: Mapping[str, Watched], timeout_s: float, period_s: float, nodes: bool = False
) -> IctSetup:
    """Have the ICT simulator record these links, and those of each aggregator to its units, or else to its `nodes`."""
    units, room_kw = ders.units, at_rest(ders.units, ders.weather.at(0.0))[1].tolist()
    fleets: dict[str, Watched] = {}
    for name, owner, kw in zip(units["name"], units["aggregator"], room_kw, strict=True):
        fleet = fleets.setdefault(fleet_name(owner), Watched(owner, [] if nodes else [fleet_name(owner)]))
        if nodes:
            fleet.others.append(name)
        fleet.weights.append(kw)
    most_loss = UNHEARD ** (period_s / timeout_s)
    return replace(ict, reach=ReachSetup({**links, **fleets}, to_ms(timeout_s), most_loss))
