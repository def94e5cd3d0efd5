"""TC17 with no fixed aggregators: each is hosted by the SC that its own units elect."""

from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.parts.elections.hierarchy import start_election
from aggbench.scenarios.tc17_elected.plan import ElectedPlan
from aggbench.simulators.buyers.dso import Dso
from aggbench.simulators.ders import Ders
from aggbench.simulators.grid import Grid
from aggbench.simulators.ict.simulator import Ict


def wire(bench: Bench, plan: ElectedPlan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", Ders, plan.ders)
    grid = bench.start("grid", Grid, plan.grid)
    dso = bench.start("dso", Dso, plan.dso)

    bench.connect(ders, grid, "power_kw", "neutral_kw")
    bench.connect(grid, dso, "neutral_flow_kw", "needed_kw")
    bench.connect(ders, dso, "delivered_kw")
    bench.network(dso, ["dso"], clocked=True)
    bench.host("dispatch", plan.dispatch)
    start_election(bench, plan.election, ders)  # in place of the aggregators

    if plan.fixed_ict:  # plain TC17 beside it, which needs no grid of its own: no aggregator moves the neutral flow
        bench.start("fixed-ict", Ict, plan.fixed_ict)
        ders, dso = bench.start("fixed", Ders, plan.ders), bench.start("fixed-dso", Dso, plan.dso)
        bench.connect(grid, dso, "neutral_flow_kw", "needed_kw")
        bench.connect(ders, dso, "delivered_kw")
        bench.network(dso, ["dso"], clocked=True, ict="fixed-ict")
        bench.host("fixed-dispatch", plan.dispatch, ict="fixed-ict")
        bench.host("fixed-aggregators", plan.aggregators, ict="fixed-ict")
        bench.network(ders, fleets=plan.fleets, clocked=True, ict="fixed-ict")
