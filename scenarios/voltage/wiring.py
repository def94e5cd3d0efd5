"""Hybrid voltage control: PV and EVs act on their own voltage, and a DSO steers them by zone through an aggregator."""

from dataclasses import replace

from aggbench.formats.runfile.facts import FaultFacts
from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.parts.elections.hierarchy import start_election
from aggbench.scenarios.voltage.plan import VoltagePlan
from aggbench.simulators.ders import Ders
from aggbench.simulators.grid import Grid
from aggbench.simulators.hosts.election import ElectionSetup
from aggbench.simulators.ict.network import IctSetup
from aggbench.simulators.ict.simulator import Ict


def wire(bench: Bench, plan: VoltagePlan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", Ders, plan.ders)
    grid = bench.start("grid", Grid, plan.grid)

    # Power, each step. Only the units feel the voltage: the DSO has its meters' messages.
    bench.connect(ders, grid, "power_kw", "reactive_kvar")
    bench.connect(grid, ders, "vm_pu", time_shifted=1, initial_data={"vm_pu": None})

    bench.network(grid, plan.meters, clocked=True)
    bench.host("dso", plan.dso)
    bench.network(ders, fleets=plan.fleets, clocked=True)
    if isinstance(plan.leaders, ElectionSetup):
        start_election(bench, plan.leaders)
    else:
        bench.host("aggregators", plan.leaders)
    if plan.compares:
        _wire_alone(bench, plan)


def _wire_alone(bench: Bench, plan: VoltagePlan) -> None:
    """The same feeder with no hierarchy, for the requirement `helps`. Its units report to nobody, and crash alike."""
    ders = bench.start("alone", Ders, replace(plan.ders, readers={zone: [] for zone in plan.ders.units["aggregator"]}))
    grid = bench.start("alone-grid", Grid, replace(plan.grid, meters=None))
    bench.connect(ders, grid, "power_kw", "reactive_kvar")
    bench.connect(grid, ders, "vm_pu", time_shifted=1, initial_data={"vm_pu": None})
    if crashes := _crashes_of_units(plan):
        bench.start("alone-ict", Ict, IctSetup(plan.ict.usual, faults=crashes))
        bench.network(ders, fleets=plan.fleets, clocked=True, ict="alone-ict")


def _crashes_of_units(plan: VoltagePlan) -> list[FaultFacts]:
    units, crashes = {*plan.fleets, *plan.ders.units["name"]}, []
    for fault in plan.ict.faults:
        if fault["kind"] == "crash" and (targets := [name for name in fault["targets"] if name in units]):
            crashes.append(fault | {"targets": targets})
    return crashes
