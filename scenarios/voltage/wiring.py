"""Hybrid voltage control: PV and EVs act on their own voltage, and a DSO steers them by zone through an aggregator."""

from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.parts.hierarchy import start_election
from aggbench.scenarios.voltage.plan import Plan, prepare
from aggbench.scenarios.voltage.settings import VoltageSettings as Settings
from aggbench.simulators.ders.voltageunits import VoltageUnits
from aggbench.simulators.grid.meteredgrid import MeteredGrid
from aggbench.simulators.hosts.controllers import Controllers
from aggbench.simulators.ict.simulator import Ict

__all__ = ["Settings", "prepare", "wire"]


def wire(bench: Bench, plan: Plan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", VoltageUnits, plan.ders)
    grid = bench.start("grid", MeteredGrid, plan.grid)
    dso = bench.start("dso", Controllers, plan.dso)

    # Power, each step. Only the units feel the voltage: the DSO has its meters' messages.
    bench.connect(ders, grid, "power_kw", "reactive_kvar")
    bench.connect(grid, ders, "vm_pu", time_shifted=1, initial_data={"vm_pu": None})

    bench.network(grid, list(plan.grid["meters"]), clocked=True)
    bench.network(dso, ["dso"])
    bench.network(ders, fleets=plan.fleets, clocked=True)
    if plan.elected:
        start_election(bench, **plan.aggregator)
    else:
        bench.network(bench.start("aggregators", Controllers, plan.aggregator), list(plan.aggregator["members"]))
