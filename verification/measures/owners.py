"""How well a run kept its units' owners' services: comfort for heating, and charge for batteries and EVs."""

from collections.abc import Iterator
from typing import TypedDict

import numpy as np

from aggbench.formats.runfile.facts import UnitTable
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.indices import FloatArray, non_delivery_index, performance_index
from aggbench.verification.measures.labels import Number
from aggbench.verification.services import CHARGE, COMFORT_C, charge_qos, comfort_qos


class OwnersIndices(TypedDict):
    eta_owners: Number
    epsilon_owners: Number


def with_bands(run: RunFile) -> list[str]:
    """Return the units that `owners_qos` has columns for."""
    names, kinds = run.columns("units/state"), _units(run)["kind"]
    groups = (("heating",), ("battery", "ev"))
    return [name for group in groups for name, kind in zip(names, kinds, strict=False) if kind in group]


def _units(run: RunFile) -> UnitTable:
    """In format 1, FRR recorded only its houses' bands."""
    facts = run.facts
    return facts.get("units") or {
        "kind": ["heating"] * facts["houses"],
        "min_c": facts["min_c"],
        "max_c": facts["max_c"],
    }


def owners_qos(run: RunFile, tolerance_c: float = 0.5) -> Iterator[FloatArray]:
    """Yield QoS in pieces, a row per time and a column per unit that has a band. A unit's own limits are its ideal."""
    units = _units(run)
    heats, stores = np.isin(units["kind"], ["heating"]), np.isin(units["kind"], ["battery", "ev"])

    def limits(keys: tuple[str, str], usual: tuple[float, float], chosen: np.ndarray) -> list[FloatArray]:
        given = (np.array(units.get(key, [np.nan] * len(chosen)), dtype=float)[chosen] for key in keys)
        return [np.where(np.isnan(own), default, own) for own, default in zip(given, usual, strict=True)]

    comfort, charge = limits(("min_c", "max_c"), COMFORT_C, heats), limits(("min_soc", "max_soc"), CHARGE, stores)
    charge[0] = np.minimum(*charge)  # an EV has no floor of its own, and its ceiling may be below the usual one
    for block in run.blocks("units/state"):
        state = block.astype(float).round(5)  # it is stored to seven digits, and a full battery must not look overfull
        yield np.hstack(
            [comfort_qos(state[:, heats], comfort[0], comfort[1], tolerance_c), charge_qos(state[:, stores], *charge)]
        )


def owners_indices(run: RunFile) -> OwnersIndices:
    """Return eta and epsilon over all such units and times; None if there are none."""
    squares, count = np.zeros(2), 0
    for qos in owners_qos(run):
        if known := np.count_nonzero(~np.isnan(qos)):
            squares += known * np.array([performance_index(qos), non_delivery_index(qos)]) ** 2
            count += int(known)
    eta, epsilon = np.sqrt(squares / count).tolist() if count else (None, None)
    return {"eta_owners": eta, "epsilon_owners": epsilon}
