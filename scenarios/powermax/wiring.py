"""PowerMax: can model predictive control keep a feeder under a cap, and its owners content?"""

from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.powermax.plan import PowermaxPlan
from aggbench.simulators.buyers.forecaster import Forecaster
from aggbench.simulators.ders import Ders
from aggbench.simulators.grid import Grid
from aggbench.simulators.ict.simulator import Ict


def wire(bench: Bench, plan: PowermaxPlan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", Ders, plan.ders)
    grid = bench.start("grid", Grid, plan.grid)
    forecaster = bench.start("feeder", Forecaster, plan.forecast)

    bench.connect(ders, grid, ("mean_kw", "power_kw"))  # the cap is on each step's mean

    bench.network(forecaster, ["forecaster"], clocked=True)
    bench.host("controllers", plan.controllers)
    bench.network(ders, fleets=plan.fleets, clocked=True)
