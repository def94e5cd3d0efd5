"""A grid's zones, named by the user or drawn from electrical distances; and the grid as the DSO knows it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aggbench.formats.errors import InputError, Problems
from aggbench.scenarios.parts.portfolio import bus_rows, find_bus
from aggbench.scenarios.voltage.settings import ZoneSettings
from aggbench.simulators.grid.model import GridModel, Matrices

USUAL_ZONES = 5
UNIT_EFFECT_PU = 0.03  # the most that one unit may move its own voltage
MAX_ROUNDS = 50
COLUMNS_AT_ONCE = 256


@dataclass
class Zone:
    """Buses are rows of the grid's bus table."""

    buses: list[int]  # those with load
    load_share: list[float]  # of the grid's whole load, at each
    meter: int
    most_kw: list[float]  # the largest unit that each bus can take


class Distances:
    """The electrical distance between two nodes is the impedance between them: `Z_ii + Z_jj - 2 Z_ij`.

    It counts resistance and reactance alike, since zones answer with both active and reactive power.
    """

    def __init__(self, grid: GridModel) -> None:
        self.grid, self.matrices = grid, grid.matrices or Matrices(grid)
        matrices = self.matrices
        position = np.full(len(matrices.voltage), -1)
        position[matrices.free] = np.arange(len(matrices.free))
        self.node_of_bus = np.where(grid.supplied, position[matrices.node_of_bus], -1)  # -1: its voltage is not free
        self.bus_load = np.bincount(grid.load_bus, np.maximum(grid.load_shape.real, 0), len(grid.buses))
        self.buses = ((self.bus_load > 0) & (self.node_of_bus >= 0)).nonzero()[0]
        if not len(self.buses):
            raise InputError(grid.source, "has no load in service away from its grid connection; add one")
        self.nodes = self.node_of_bus[self.buses]
        self.from_source = np.empty(len(self.buses))
        for first in range(0, len(self.buses), COLUMNS_AT_ONCE):
            some = np.arange(first, min(first + COLUMNS_AT_ONCE, len(self.buses)))
            self.from_source[some] = self._shared(np.arange(len(self.buses))[:, None] == some)[some, some - first]

    @property
    def far_bus(self) -> int:
        return int(self.buses[self.from_source.argmax()])

    def draw(self, count: int) -> list[np.ndarray]:
        """Group the load buses by k-means, each weighted by its load. Returns positions in `buses`."""
        load, everyone = self.bus_load[self.buses], np.arange(len(self.buses))
        centres = [int(self.from_source.argmax())]
        while len(centres) < count:
            centres.append(int((load * self._to_centres(everyone[:, None] == centres).min(axis=1)).argmax()))
        zone = self._to_centres(everyone[:, None] == centres).argmin(axis=1)
        for _ in range(MAX_ROUNDS):
            weights = (zone[:, None] == np.unique(zone)) * load[:, None]
            nearest = self._to_centres(weights / weights.sum(axis=0)).argmin(axis=1)
            if (nearest == zone).all() or len(np.unique(nearest)) < count:
                break
            zone = nearest
        groups = [(zone == number).nonzero()[0] for number in np.unique(zone)]
        return sorted(groups, key=lambda group: self.from_source[group].mean())

    def zone(self, members: np.ndarray, meter: int | None = None) -> Zone:
        """Unless told otherwise, its meter is at its farthest load."""
        buses = self.buses[members]
        meter = int(buses[self.from_source[members].argmax()]) if meter is None else meter
        most_kw = UNIT_EFFECT_PU * self.matrices.base_kva / np.maximum(self.from_source[members], 1e-12)
        return Zone(buses.tolist(), self.bus_load[buses].tolist(), meter, most_kw.tolist())

    def nearest(self, bus: int) -> int:
        """Return the load bus that is electrically nearest to a bus."""
        if (node := self.node_of_bus[bus]) < 0:
            return int(self.buses[self.from_source.argmin()])
        turn = self.matrices.no_load / abs(self.matrices.no_load)
        impedance = (self.matrices.solve(turn * (np.arange(len(turn)) == node)) / turn)[self.nodes]
        return int(self.buses[(self.from_source - 2 * (impedance.real + impedance.imag)).argmin()])

    def _shared(self, weights: np.ndarray) -> np.ndarray:
        """Return Z times columns of weights on the load buses, with the transformers' phase shifts taken out."""
        turn = (self.matrices.no_load / abs(self.matrices.no_load))[:, None]
        currents = np.zeros((len(turn), weights.shape[1]))
        np.add.at(currents, self.nodes, weights)
        impedance = (self.matrices.solve(currents * turn) / turn)[self.nodes]
        return impedance.real + impedance.imag

    def _to_centres(self, weights: np.ndarray) -> np.ndarray:
        shared = self._shared(weights)
        return self.from_source[:, None] - 2 * shared + (weights * shared).sum(axis=0)


def drawn_zones(distances: Distances, count: int | None, problems: Problems) -> list[Zone]:
    most = len(np.unique(distances.nodes))
    if count and count > most:
        problems.add("zones", f"{count} is more than the grid's {most} places with load; lower it")
    return [distances.zone(members) for members in distances.draw(min(count or USUAL_ZONES, most))]


def named_zones(distances: Distances, given: Sequence[ZoneSettings], problems: Problems) -> list[Zone]:
    grid, zones = distances.grid, []
    rows = bus_rows(grid)
    taken: dict[int, int] = {}
    for number, zone in enumerate(given, 1):
        key, found_before = f"zones[{number}]", len(problems.found)
        found = [find_bus(str(name), rows, grid) for name in zone.buses]
        for row, problem in found:
            if problem or taken.setdefault(row, number) != number:
                problems.add(
                    f"{key}.buses", problem or f"{grid.buses[row]} is in zone {taken[row]} too; keep it in one"
                )
        buses = [row for row, _ in found]
        meter, problem = (0, "") if zone.meter is None else find_bus(str(zone.meter), rows, grid)
        if zone.meter is None:
            problems.add(key, "has no measurement, so its state cannot be estimated; set its meter to one of its buses")
        elif problem or meter not in buses:
            outside = f"{zone.meter!r} is outside the zone, which so has no measurement; choose one of its buses"
            problems.add(f"{key}.meter", problem or outside)
        elif distances.node_of_bus[meter] < 0:
            problems.add(f"{key}.meter", "is at the grid connection, whose voltage is fixed; choose another bus")
        members = np.isin(distances.buses, buses).nonzero()[0]
        if len(problems.found) == found_before and not len(members):
            problems.add(f"{key}.buses", "have no load, and units are placed as the load is; add a bus that has")
        if len(members):
            zones.append(distances.zone(members, meter))
    return zones


def dso_model(distances: Distances, zones: Sequence[Zone]) -> dict[str, object]:
    """Return the grid for the DSO's `ZoneGrid`, as plain data over the nodes whose voltage is free.

    Whatever is not base load keeps the power that it has in the grid as saved.
    """
    grid, matrices = distances.grid, distances.matrices
    free, voltage = matrices.free, matrices.voltage
    other = -voltage * (matrices.admittance @ voltage).conj() - matrices.at_nodes(grid.load_bus, grid.load_kva)
    block = matrices.admittance[free][:, free].tocoo()
    complex_parts = {"admittance": block.data, "no_load": matrices.no_load, "other": other[free]}
    complex_parts["base"] = matrices.base_shape[free]
    shares = [np.bincount(distances.node_of_bus[zone.buses], zone.load_share, len(free)) for zone in zones]
    return {
        **{key: [values.real.tolist(), values.imag.tolist()] for key, values in complex_parts.items()},
        "rows": block.row.tolist(),
        "columns": block.col.tolist(),
        "held": matrices.regulated.tolist(),
        "held_pu": abs(voltage[free][matrices.regulated]).tolist(),
        "base_kva": float(matrices.base_kva),
        "shares": [(share / share.sum()).tolist() for share in shares],
        "meters": [int(distances.node_of_bus[zone.meter]) for zone in zones],
    }
