"""ERIGrid test case 17: does a dispatch unit keep up its service when it loses an aggregator?"""

from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.tc17.plan import Tc17Plan
from aggbench.simulators.buyers.dso import Dso
from aggbench.simulators.ders import Ders
from aggbench.simulators.grid import Grid
from aggbench.simulators.ict.simulator import Ict


def wire(bench: Bench, plan: Tc17Plan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", Ders, plan.ders)
    grid = bench.start("grid", Grid, plan.grid)
    dso = bench.start("dso", Dso, plan.dso)

    # Power, each electrical step.
    bench.connect(ders, grid, "power_kw", "neutral_kw")
    bench.connect(grid, dso, "neutral_flow_kw", "needed_kw")
    bench.connect(ders, dso, "delivered_kw")  # the settlement meter, which no fault reaches

    # Messages, all through the ICT simulator.
    bench.network(dso, ["dso"], clocked=True)
    bench.host("dispatch", plan.dispatch)
    bench.host("aggregators", plan.aggregators)
    bench.network(ders, fleets=plan.fleets, clocked=True)
