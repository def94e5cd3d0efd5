"""Frequency restoration reserve: does an aggregator of heated houses deliver what it has sold?"""

from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.frr.plan import FrrPlan
from aggbench.simulators.buyers.reserve import ReserveBuyer
from aggbench.simulators.ders import Ders
from aggbench.simulators.grid import Grid
from aggbench.simulators.ict.simulator import Ict


def wire(bench: Bench, plan: FrrPlan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", Ders, plan.ders)
    buyer = bench.start("dispatch", ReserveBuyer, plan.buyer)
    if plan.grid:
        bench.connect(ders, bench.start("grid", Grid, plan.grid), "power_kw")

    bench.network(buyer, ["dispatch"], clocked=True)
    bench.host("aggregators", plan.aggregators)
    bench.network(ders, fleets=plan.fleets, clocked=True)
