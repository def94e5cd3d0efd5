"""The grid as a graph: how far buses are from each other, and where to draw them."""

import json
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aggbench.formats.runfile.facts import LayoutFacts
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.reference import BRANCH_ENDS

SWITCH_KINDS = {"line": "l", "trafo": "t", "trafo3w": "t3"}
LOCATED = 0.7  # the share of buses that must have coordinates; the others are drawn at a neighbour's


def connections(model: GridModel) -> list[int]:
    """Return the buses of the grid connection."""
    net = model.net
    slack = net.gen.bus[net.gen.slack.astype(bool) & net.gen.in_service]
    return net.bus.index.get_indexer([*net.ext_grid.bus[net.ext_grid.in_service], *slack]).tolist()


def hops_from(model: GridModel, buses: Sequence[int]) -> np.ndarray:
    """Return the number of branches and switches from the nearest of these buses to each."""
    return csgraph.dijkstra(_graph(model), directed=False, indices=buses, unweighted=True, min_only=True)


@lru_cache(maxsize=4)
def layout(model: GridModel) -> LayoutFacts:
    """Return the grid's drawing: from its own coordinates, or else as a tree that hangs from the connection."""
    order, parents = _spanning_tree(model)
    places = _coordinates(model)
    located = ~np.isnan(places).any(axis=1)
    drawn_to_scale = located.mean() >= LOCATED and len(np.unique(places[located], axis=0)) > located.sum() / 4 + 1
    if drawn_to_scale:
        for bus in order[~located[order]]:
            places[bus] = places[parents[bus]] if parents[bus] >= 0 else places[located].mean(axis=0)
        if (abs(places) <= [180, 85]).all() and np.ptp(places, axis=0).max() < 2:  # degrees
            places[:, 0] *= np.cos(np.radians(places[:, 1].mean()))
        places = (places - places.min(axis=0)) / np.ptp(places, axis=0).max()
    else:
        places = _tree(order, parents)
    branches, closed = _branches(model)
    return {
        "x": places[:, 0].round(5).tolist(),
        "y": places[:, 1].round(5).tolist(),
        "to_scale": bool(drawn_to_scale),
        "branches": branches,
        "open": np.flatnonzero(~closed).tolist(),
        "lines": len(model.net.line),
        "ties": _ties(model),
        "connections": connections(model),
    }


def _branches(model: GridModel) -> tuple[list[list[int]], np.ndarray]:
    """Return each branch's buses, and whether it joins them."""
    net, buses, closed = model.net, [], []
    opened = net.switch[~net.switch.closed.astype(bool)]
    for kind, ends in BRANCH_ENDS.items():
        table = net[kind]
        buses += np.array([net.bus.index.get_indexer(table[f"{end}_bus"]) for end in ends]).T.tolist()
        cut = table.index.isin(opened.element[opened.et == SWITCH_KINDS[kind]]) & (len(ends) == 2)
        closed.append(table.in_service.to_numpy(bool) & ~cut)
    return buses, np.concatenate(closed)


def _ties(model: GridModel) -> list[list[int]]:
    """Return the pairs of buses that something without a rating joins."""
    net, rows = model.net, model.net.bus.index.get_indexer
    switches = net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool)]
    pairs = np.c_[rows(switches.bus), rows(switches.element)].tolist()
    for kind in ("impedance", "dcline", "tcsc"):
        table = net[kind][net[kind].in_service.astype(bool)]
        pairs += np.c_[rows(table.from_bus), rows(table.to_bus)].tolist()
    return pairs


def _graph(model: GridModel) -> sparse.csr_matrix:
    branches, closed = _branches(model)
    joined = [buses for buses, joins in zip(branches, closed, strict=True) if joins] + _ties(model)
    pairs = np.array([(buses[0], other) for buses in joined for other in buses[1:]], dtype=int).reshape(-1, 2)
    return sparse.csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(model.buses),) * 2)


def _spanning_tree(model: GridModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the buses, each after its parent, and those parents. Each island has a root, whose parent is negative."""
    graph, roots = _graph(model), connections(model)
    _, island = csgraph.connected_components(graph, directed=False)
    roots += [bus for bus in np.unique(island, return_index=True)[1].tolist() if island[bus] not in island[roots]]
    hops, parents, _ = csgraph.dijkstra(graph, False, roots, return_predecessors=True, unweighted=True, min_only=True)
    return np.argsort(hops, kind="stable"), parents


def _tree(order: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Each leaf gets a column of its own, and each bus stands over the middle of those below it."""
    leaves = np.zeros(len(order))
    for bus in order[::-1].tolist():
        leaves[bus] = leaves[bus] or 1
        if parents[bus] >= 0:
            leaves[parents[bus]] += leaves[bus]
    places, free, next_root = np.zeros((len(order), 2)), np.zeros(len(order)), 0.0
    for bus in order.tolist():
        if (parent := int(parents[bus])) < 0:
            free[bus], next_root = next_root, next_root + leaves[bus]
        else:
            free[bus], places[bus, 1] = free[parent], places[parent, 1] - 1
            free[parent] += leaves[bus]
        places[bus, 0] = free[bus] + leaves[bus] / 2
    return places


def _coordinates(model: GridModel) -> np.ndarray:
    """Return each bus's point, or a busbar's first; NaN where it has none."""
    places = np.full((len(model.buses), 2), np.nan)
    for bus, geo in enumerate(model.net.bus.get("geo", ())):
        try:
            point = np.ravel((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"])
            places[bus] = float(point[0]), float(point[1])
        except (TypeError, ValueError, LookupError):
            continue
    return np.where(np.isfinite(places), places, np.nan)
