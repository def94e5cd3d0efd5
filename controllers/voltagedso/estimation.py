"""The DSO's model of its grid: a power flow, its sensitivities, and state estimation, all by zone."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

TOLERANCE = 1e-8
MAX_ITERATIONS = 200
NEWTON_STEPS = 20
GAUSS_NEWTON_STEPS = 2


class ZoneGrid:
    """`model` is from `scenarios.voltage.zones`. Power is drawn, in kW and kvar; voltages are by node.

    `zonal` is what the zones draw besides the base load: each one's kW, and then each one's kvar. It is taken
    to be spread as the zone's load is.
    """

    def __init__(self, model: Mapping[str, Any]) -> None:
        size, base_kva = len(model["no_load"][0]), model["base_kva"]
        admittance = sparse.csc_matrix((_complex(model["admittance"]), (model["rows"], model["columns"])), (size, size))
        self._solve = splu(admittance).solve
        self._no_load, self._other, self._base = (_complex(model[key]) for key in ("no_load", "other", "base"))
        self.shares = np.array(model["shares"])  # a row per zone
        self.meters = np.array(model["meters"])
        self._held, self._held_pu = np.array(model["held"], dtype=int), np.array(model["held_pu"])
        generators = np.arange(size) == self._held[:, None]
        self._directions = np.vstack([self.shares, 1j * self.shares, 1j * generators]).T / base_kva

    def flow(self, base_kw: float, zonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the voltages' magnitudes, and their derivatives by `zonal`; or raise ArithmeticError.

        Generators hold their voltage by reactive power, which Newton's method finds.
        """
        held, kvar = self._held, np.zeros(len(self._held))
        for _ in range(NEWTON_STEPS):
            voltage_pu, sensitivity = self._at_given_power(base_kw, np.concatenate([zonal, kvar]))
            if not len(held):
                return voltage_pu, sensitivity
            by_zones, by_generators = np.split(sensitivity, [len(zonal)], axis=1)
            gap_pu, inverse = self._held_pu - voltage_pu[held], np.linalg.pinv(by_generators[held])
            if abs(gap_pu).max() < 10 * TOLERANCE:
                return voltage_pu, by_zones - by_generators @ inverse @ by_zones[held]
            kvar += inverse @ gap_pu
        raise ArithmeticError("the generators cannot hold their voltage")

    def _at_given_power(self, base_kw: float, zonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`V = V0 - Z conj(S / V)` is iterated for V, and then its differential for dV."""
        drawn = self._other + base_kw * self._base + self._directions @ zonal
        voltage = _fixed_point(lambda v: self._no_load - self._solve((drawn / v).conj()), self._no_load)
        direct, feedback = self._directions / voltage[:, None], (drawn / voltage**2)[:, None]
        change = _fixed_point(lambda dv: -self._solve((direct - feedback * dv).conj()), 0 * direct)
        return abs(voltage), (change * (voltage.conj() / abs(voltage))[:, None]).real

    def estimate(
        self, base_kw: float, expected: np.ndarray, deviation: np.ndarray, measured_pu: np.ndarray, noise_pu: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `flow` at the weighted least squares fit of the zones' power to its forecast and to the meters.

        `deviation` is that of the forecast `expected`. A meter's NaN is left out.
        """
        known = ~np.isnan(measured_pu)
        nodes, zonal = self.meters[known], expected
        noise = max(noise_pu, 1e-6) ** 2 * np.eye(len(nodes))
        for _ in range(GAUSS_NEWTON_STEPS if len(nodes) else 0):
            voltage_pu, sensitivity = self.flow(base_kw, zonal)
            seen = sensitivity[nodes]
            surprise = measured_pu[known] - voltage_pu[nodes] + seen @ (zonal - expected)
            weighted = seen * deviation**2
            zonal = expected + weighted.T @ np.linalg.solve(weighted @ seen.T + noise, surprise)
        return self.flow(base_kw, zonal)


def _complex(parts: Any) -> np.ndarray:
    return np.array(parts[0]) + 1j * np.array(parts[1])


def _fixed_point(step: Callable[[np.ndarray], np.ndarray], value: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        for _ in range(MAX_ITERATIONS):
            previous, value = value, step(value)
            if abs(value - previous).max() <= TOLERANCE * abs(value).max():
                return value
    raise ArithmeticError("the power flow does not converge")
