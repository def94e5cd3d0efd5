"""The election study: does an aggregator with no fixed centre keep delivering when it loses its leaders?"""

from aggbench.scenarios.election.plan import ElectionPlan
from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.parts.elections.hierarchy import start_election
from aggbench.simulators.buyers.dso import Dso
from aggbench.simulators.ders import Ders
from aggbench.simulators.grid import Grid
from aggbench.simulators.ict.simulator import Ict


def wire(bench: Bench, plan: ElectionPlan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", Ders, plan.ders)
    grid = bench.start("grid", Grid, plan.grid)
    dso = bench.start("dso", Dso, plan.dso)

    bench.connect(ders, grid, "power_kw")
    bench.connect(ders, dso, "delivered_kw")
    bench.network(dso, ["dso"], clocked=True)
    start_election(bench, plan.election, ders)  # each node is on the network, and wired to its own unit
