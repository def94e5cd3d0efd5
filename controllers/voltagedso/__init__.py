"""The DSO of hybrid voltage control, and its state estimation.

It cannot look into the grid simulator. It knows the impedances, how much PV and EV each zone has, and forecasts of the
mean day's load and sun. By weighted least squares, it fits each zone's power to the forecasts, the offers and the
meters, and linearises the power flow there.

A quadratic program then minimises the zones' mean squared deviation from the reference, plus the price of leaving what
each zone prefers: what its EVs would draw by themselves, and no reactive power. If the solver fails, the DSO logs
`solver_failed` and repeats its last request.
"""

from aggbench.controllers.voltagedso.dso import VoltageDso

__all__ = ["VoltageDso"]
