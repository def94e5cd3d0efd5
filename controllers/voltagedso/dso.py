"""The DSO in hybrid voltage control. It knows its grid, its meters and each zone's offer, and nothing of units."""

from collections.abc import Mapping

import numpy as np
import piqp

from aggbench.controllers.base import Actions, Context, Controller, Event, Message
from aggbench.controllers.voltagedso.estimation import ZoneGrid

SCALE_PU = 0.01  # the deviation that costs 1
# How wrong the DSO takes its forecasts to be, as shares: of the load, of the PV, and of what an unheard zone may draw.
LOAD_ERROR, PV_ERROR, UNHEARD_ERROR = 0.1, 0.3, 0.5
LEAST_KW = 1e-6  # stands for the rating of a zone that has no unit of a kind
OFFERED = ("now", "preferred", "min", "max", "price")
Offers = Mapping[str, Mapping[str, Mapping[str, float]]]  # by zone, by `kw` or `kvar`, and by what is offered
Wanted = dict[str, dict[str, float]]  # by zone, and by `kw` or `kvar`


class VoltageDso(Controller):
    """Answers each `offer` with a `request`: the EV load and the reactive power that it wants of each zone."""

    passive = frozenset({"measurement"})

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.settings = settings = context.settings
        self.grid = ZoneGrid(settings["grid"])
        self.zones = [zone["name"] for zone in settings["zones"]]
        self.load_share, self.pv_kw, self.ev_kw = (
            np.array([zone[key] for zone in settings["zones"]]) for key in ("load_share", "pv_kw", "ev_kw")
        )
        self.readings: dict[str, Mapping[str, float]] = {}
        self.request: Wanted | None = None

    def on_message(self, now_ms: int, message: Message) -> Actions:
        body = message.body
        if message.kind == "measurement":
            if body["measured_ms"] > self.readings.get(message.sender, {"measured_ms": -1})["measured_ms"]:
                self.readings[message.sender] = body
        elif message.kind == "offer":
            try:
                self.request = self._decide(now_ms, body["zones"])
            except ArithmeticError as error:
                yield Event("solver_failed", detail=str(error))
            if self.request is not None:
                yield Message(message.sender, "request", {"seq": now_ms, "zones": self.request})

    def _decide(self, now_ms: int, offers: Offers) -> Wanted:
        nothing = dict.fromkeys(OFFERED, 0.0)
        rows = [offers[zone][kind] if zone in offers else nothing for kind in ("kw", "kvar") for zone in self.zones]
        now, preferred, least, most, price = np.array([[row[key] for key in OFFERED] for row in rows], dtype=float).T
        voltage_pu, sensitivity = self._estimate(now_ms, now, np.array([zone not in offers for zone in self.zones]))

        # The variables are shares of each zone's rating, counted from what it prefers.
        ev_kw, pv_kw = np.maximum([self.ev_kw, self.pv_kw], LEAST_KW)
        rating = np.concatenate([ev_kw, pv_kw])
        effect = sensitivity * rating / SCALE_PU
        deviation = (voltage_pu + sensitivity @ (preferred - now) - self.settings["reference_pu"]) / SCALE_PU
        weighted = effect.T * self.grid.shares.mean(axis=0)  # every zone's voltage counts alike
        cost = price * np.concatenate([ev_kw / ev_kw.sum(), pv_kw / pv_kw.sum()])
        bounds = (least - preferred) / rating, (most - preferred) / rating
        shares = self._minimise(weighted @ effect + np.diag(cost), weighted @ deviation, *bounds)
        kw, kvar = np.clip(preferred + shares * rating, least, most).reshape(2, -1).tolist()
        return {zone: {"kw": p, "kvar": q} for zone, p, q in zip(self.zones, kw, kvar, strict=True) if zone in offers}

    def _estimate(self, now_ms: int, reported: np.ndarray, unheard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        settings, forecast = self.settings, self.settings["forecast"]
        base_kw, sun = (float(np.interp(now_ms / 1000, forecast["times_s"], forecast[key])) for key in ("kw", "sun"))
        readings = [self.readings.get(zone["meter"]) for zone in settings["zones"]]
        oldest_ms = now_ms - settings["period_ms"]
        measured_pu = np.array([r["vm_pu"] if r and r["measured_ms"] > oldest_ms else np.nan for r in readings])
        load_kw, solar_kw = LOAD_ERROR * base_kw * self.load_share, sun * self.pv_kw
        of_kw = np.hypot(np.hypot(load_kw, PV_ERROR * solar_kw), UNHEARD_ERROR * unheard * self.ev_kw)
        of_kvar = np.hypot(load_kw / 2, UNHEARD_ERROR * unheard * self.pv_kw)
        expected = reported - np.concatenate([solar_kw, 0 * solar_kw])
        return self.grid.estimate(
            base_kw, expected, np.concatenate([of_kw, of_kvar]), measured_pu, settings["noise_pu"]
        )

    def _minimise(self, hessian: np.ndarray, slope: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        shares, free = low.copy(), high - low > 1e-6  # an interior point method needs room between its bounds
        if free.any():
            solver = piqp.DenseSolver()
            solver.settings.max_iter = self.settings["max_iterations"]
            slope = slope[free] + hessian[free][:, ~free] @ low[~free]
            solver.setup(np.asfortranarray(hessian[free][:, free]), slope, x_l=low[free], x_u=high[free])
            if (status := solver.solve()) != piqp.PIQP_SOLVED:
                raise ArithmeticError(status.name)
            shares[free] = solver.result.x
        return shares
