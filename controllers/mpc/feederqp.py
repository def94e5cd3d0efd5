"""The quadratic program of PowerMax: for all units of a feeder at once, or for one within what the others leave."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import piqp
from scipy import sparse

EFFORT_WEIGHT = 1e-3  # on each kW squared: it makes the best plan unique, and heating while cooling a waste
WASTE_KW = 0.01  # a building that is planned to heat and to cool by this much at once
GAP = 3e-6  # how far a lone unit's cost may lie above the least, for each step


class SolverError(ArithmeticError):
    """The solver stopped without a solution."""


@dataclass(frozen=True)
class Outlook:
    """What a plan starts from. Arrays have a column per step, and the first four a row per unit."""

    state: np.ndarray  # now: one column
    drift: np.ndarray  # what weather and trips add to the state in each step
    most_kw: np.ndarray  # for heating or charging
    floor: np.ndarray  # the low edge of the owner's band, at each step's end
    low_kw: np.ndarray  # what the feeder's limits leave for these units together
    high_kw: np.ndarray


@dataclass(frozen=True)
class Schedule:
    """A row per unit and a column per step. `state` is that at each step's end."""

    power_kw: np.ndarray
    cooling: np.ndarray
    state: np.ndarray
    owners_cost: float
    slack_kw: np.ndarray  # how far the sum lies beyond the limits
    cost: float


class FeederQp:
    """Each unit obeys `state' = keep * state + gain * (heating - cooling) + drift`.

    `units` has an array for each of `keep`, `gain`, `cooling_kw`, `reference`, `high`, and `scale`: the
    distance from the reference that costs 1 per step. `mpc` has the weights, and `max_iterations`.

    The matrices are set up once, and PIQP solves each plan from nothing. Its iterations grow little with the number
    of units. ADMM needs hundreds once the cap binds, even from the last plan.
    """

    def __init__(self, units: Mapping[str, np.ndarray], steps: int, mpc: Mapping[str, Any]) -> None:
        weights = {"comfort": mpc["comfort_weight"], "cap": mpc["cap_weight"], "effort": EFFORT_WEIGHT}
        self.units = {key: np.asarray(values, dtype=float)[:, None] for key, values in units.items()}
        self.steps, self.weights = steps, weights
        self.cools = self.units["cooling_kw"][:, 0] > 0
        size, coolers = len(self.cools), int(self.cools.sum())
        each, eye, steady = sparse.identity(size, format="csc"), sparse.identity(steps), sparse.identity(size * steps)
        earlier = sparse.kron(sparse.diags(self.units["keep"][:, 0]), sparse.eye(steps, k=-1))
        cooling, total = sparse.kron(each[:, self.cools], eye), sparse.kron(np.ones((1, size)), eye)
        # Columns: heating, cooling, state, the nearest state within the band, slack in the limits. So a unit's limits
        # are bounds on columns, which cost the solver far less than rows. States are in kW-steps from the reference.
        rows = [
            [-steady, cooling, steady - earlier, sparse.csc_matrix(steady.shape), None],
            [total, total @ cooling, None, None, -eye],
        ]
        matrix = sparse.csc_matrix(sparse.bmat(rows))
        tracking = sparse.diags(np.repeat((self.units["gain"] / self.units["scale"]) ** 2, steps))
        comfort = weights["comfort"] * tracking
        costs = [
            weights["effort"] * sparse.identity((size + coolers) * steps),
            sparse.bmat([[tracking + comfort, -comfort], [-comfort, comfort]]),
            weights["cap"] * eye,
        ]
        # PIQP's first guess depends on the costs' scale. This is near the best, tried from 1 unit to 300.
        cost_scale = 15 * size**0.5
        hessian = sparse.csc_matrix(2 * cost_scale * sparse.block_diag(costs))
        self._solver = piqp.SparseSolver()
        settings = self._solver.settings
        settings.max_iter = mpc["max_iterations"]
        # The gap allowed grows a little faster than the cost, to under a thousandth of it at 300 units.
        settings.eps_duality_gap_abs = cost_scale * GAP * steps * size**1.5
        settings.eps_abs = cost_scale * 2e-3
        settings.preconditioner_iter = 0  # every row is in kW already
        settings.infeasibility_threshold = np.inf  # the slacks make every case feasible
        dynamics, sums = matrix[:-steps], matrix[-steps:]
        self._solver.setup(
            hessian, np.zeros(matrix.shape[1]), dynamics, np.zeros(size * steps), sums, h_u=np.ones(steps)
        )
        self._decay = self.units["keep"] ** np.arange(1, steps + 1)
        # The columns' bounds, with a row per series. `solve` fills in those that change.
        self._lower, self._upper = np.zeros((2, 3 * size + coolers + 1, steps))
        self._heating, self._cooling = slice(size), slice(size, size + coolers)
        self._band = slice(2 * size + coolers, -1)
        self._lower[size + coolers :], self._upper[size + coolers :] = -np.inf, np.inf
        self._upper[self._cooling] = self.units["cooling_kw"][self.cools]
        self._upper[self._band] = (self.units["high"] - self.units["reference"]) / self.units["gain"]

    def solve(self, outlook: Outlook) -> Schedule:
        """Return the best schedule."""
        units = self.units
        if not all(np.isfinite(values).all() for values in vars(outlook).values()):
            raise SolverError("its inputs are not all numbers")
        pushed = outlook.drift + (units["keep"] - 1) * units["reference"]
        pushed[:, :1] += units["keep"] * (outlook.state - units["reference"])
        pushed /= units["gain"]
        self._lower[self._band] = (outlook.floor - units["reference"]) / units["gain"]
        self._upper[self._heating] = outlook.most_kw
        # A limit far beyond the units' reach costs iterations, so it is dropped or drawn in.
        reach_kw = outlook.most_kw.sum(axis=0) + units["cooling_kw"].sum()
        self._solver.update(
            b=pushed.ravel(),
            h_l=np.where(outlook.low_kw > 0, outlook.low_kw, -np.inf),
            h_u=np.minimum(outlook.high_kw, np.maximum(outlook.low_kw, reach_kw) + 1),
        )
        heating_kw, cooling_kw = self._solved(self._upper)
        if (np.minimum(heating_kw, cooling_kw)[:, (exports := outlook.low_kw > 0)] > WASTE_KW).any():
            # It burns the excess in a way that no building can. So in those steps each is held to one of the two.
            upper, cooling = self._upper.copy(), cooling_kw > heating_kw
            upper[self._heating][exports & cooling] = 0
            upper[self._cooling][(exports & ~cooling)[self.cools]] = 0
            heating_kw, cooling_kw = self._solved(upper)
        return self.evaluate(outlook, np.clip(heating_kw - cooling_kw, -units["cooling_kw"], outlook.most_kw))

    def _solved(self, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's heating or charging, and its cooling."""
        self._solver.update(x_l=self._lower.ravel(), x_u=upper.ravel())
        if (status := self._solver.solve()) != piqp.PIQP_SOLVED:
            raise SolverError(status.name)
        solution = self._solver.result.x.reshape(-1, self.steps)
        heating_kw, cooling_kw = solution[self._heating].copy(), np.zeros((len(self.cools), self.steps))
        cooling_kw[self.cools] = solution[self._cooling]
        return heating_kw, cooling_kw

    def evaluate(self, outlook: Outlook, net_kw: np.ndarray) -> Schedule:
        """Return what a plan leads to and costs. Cooling is negative in `net_kw`."""
        units, weights, decay = self.units, self.weights, self._decay
        state = decay * (outlook.state + np.cumsum((units["gain"] * net_kw + outlook.drift) / decay, axis=1))
        distance = (state - units["reference"]) / units["scale"]
        outside = (state - np.clip(state, outlook.floor, units["high"])) / units["scale"]
        owners = float((distance**2 + weights["comfort"] * outside**2 + weights["effort"] * net_kw**2).sum())
        total_kw = abs(net_kw).sum(axis=0)
        slack_kw = total_kw - np.clip(total_kw, outlook.low_kw, outlook.high_kw)
        return Schedule(abs(net_kw), net_kw < 0, state, owners, slack_kw, owners + weights["cap"] * slack_kw @ slack_kw)


def shifted(plan: np.ndarray, steps: int) -> np.ndarray:
    """Return a plan as seen so many steps later, with its last step repeated."""
    length = plan.shape[-1]
    return plan[..., np.minimum(np.arange(length) + steps, length - 1)]
