"""Frequency containment reserve: a portfolio follows the system frequency, measured at its aggregator or its units."""

from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.fcr.plan import FcrPlan
from aggbench.simulators.buyers.frequency import Frequency
from aggbench.simulators.ders import Ders
from aggbench.simulators.grid import Grid
from aggbench.simulators.ict.simulator import Ict


def wire(bench: Bench, plan: FcrPlan) -> None:
    bench.start("ict", Ict, plan.ict)
    frequency = bench.start("frequency", Frequency, plan.frequency)
    ders = bench.start("ders", Ders, plan.ders)

    bench.connect(frequency, ders, "frequency_hz")
    if plan.grid:
        bench.connect(ders, bench.start("grid", Grid, plan.grid), "power_kw")

    bench.network(frequency, ["meter"], clocked=True)
    bench.host("aggregators", plan.aggregators)
    bench.network(ders, fleets=plan.fleets, clocked=True)
