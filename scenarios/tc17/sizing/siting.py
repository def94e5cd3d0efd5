"""Where generated units may stand."""

import math
from collections.abc import Iterator

import numpy as np

from aggbench.scenarios.parts.portfolio import Sites, load_sites
from aggbench.scenarios.tc17.sizing.survey import Survey
from aggbench.scenarios.tc17.sizing.watched import Watched
from aggbench.simulators.grid.layout import connections, hops_from

MAX_PROBES, MAX_SLOW_PROBES = 300, 40  # the second for a grid that needs runpp
USEFUL = 0.5  # of the greatest effect
NARROWING = (1, 2, 4, 8)


def sitings(alone: Survey, watched: Watched) -> Iterator[Sites]:
    """Yield ever safer places: among the customers, then the firmer of them, then busbars, then the firmest bus."""
    grid, is_import = alone.grid, watched.point.branch is None and watched.direction == "import"
    if is_import:
        yield load_sites(grid)
    ends = connections(grid) if watched.point.branch is None else grid.ends_of(watched.point.branch)
    weights = np.bincount(grid.element_bus, abs(grid.element_kva.real) + 1e-9 * grid.element_on, len(grid.buses))
    is_busbar = np.isin(grid.net.bus.index, grid.net.trafo.lv_bus) | np.isin(range(len(grid.buses)), ends)
    buses = np.flatnonzero(grid.supplied & ((weights > 0) | is_busbar))
    nearest = np.argsort(hops_from(grid, ends)[buses], kind="stable")
    buses = np.sort(buses[nearest[: MAX_PROBES if grid.matrices else MAX_SLOW_PROBES]])
    effects, sag_pu = alone.respond(buses.tolist())
    strength = np.ones(len(buses)) if is_import else effects * (1 if watched.direction == "import" else -1)
    useful = np.flatnonzero((strength >= USEFUL * strength.max()) & (strength > 0))
    useful = useful[np.argsort((sag_pu[useful] / strength[useful]).round(12), kind="stable")]
    customers, busbars = useful[weights[buses[useful]] > 0], useful[is_busbar[buses[useful]]]
    narrowing = NARROWING[1:] if is_import else NARROWING  # for the import, all customers have been yielded
    choices = [(customers[: math.ceil(len(customers) / part)], True) for part in narrowing]
    choices += [(busbars[sag_pu[busbars] > 0], False), (useful[:1], False)]
    if not is_import:
        choices.append((np.argsort(-strength)[:1], False))
    tried: set[tuple[int, ...]] = {()}
    for chosen, by_size in choices:
        if (key := tuple(chosen := np.sort(chosen))) not in tried:
            tried.add(key)
            yield Sites(buses[chosen], weights[buses[chosen]] if by_size else np.ones(len(chosen)), effects[chosen])
