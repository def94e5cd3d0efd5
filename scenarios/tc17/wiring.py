"""ERIGrid test case 17: does a dispatch unit keep up its service when it loses an aggregator?"""

from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.tc17.plan import Plan, prepare
from aggbench.scenarios.tc17.settings import Tc17Settings as Settings
from aggbench.simulators.buyers.dso import Dso
from aggbench.simulators.ders.simulator import Ders
from aggbench.simulators.grid.simulator import Grid
from aggbench.simulators.hosts.controllers import Controllers
from aggbench.simulators.ict.simulator import Ict
from aggbench.simulators.lab.devices.monitor import DeviceGrid, Rig

__all__ = ["Settings", "prepare", "wire"]


def wire(bench: Bench, plan: Plan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", Rig if plan.device_units() - {"grid"} else Ders, plan.ders)
    grid = bench.start("grid", DeviceGrid if "grid" in plan.device_units() else Grid, plan.grid)
    dso = bench.start("dso", Dso, plan.dso)
    dispatch = bench.start("dispatch", Controllers, plan.dispatch)
    aggregators = bench.start("aggregators", Controllers, plan.aggregators)

    # Power, each electrical step.
    bench.connect(ders, grid, "power_kw", "neutral_kw")
    bench.connect(grid, dso, "neutral_flow_kw")
    bench.connect(ders, dso, "delivered_kw")  # the settlement meter, which no fault reaches

    # Messages, all through the ICT simulator.
    bench.network(dso, ["dso"], clocked=True)
    bench.network(dispatch, ["dispatch"])
    bench.network(aggregators, list(plan.aggregators["members"]))
    bench.network(ders, fleets=plan.fleets, clocked=True)
