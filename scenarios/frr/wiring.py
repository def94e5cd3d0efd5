"""Frequency restoration reserve: does an aggregator of heated houses deliver what it has sold?"""

from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.frr.plan import Plan, prepare
from aggbench.scenarios.frr.settings import FrrSettings as Settings
from aggbench.simulators.buyers.reserve import Activation
from aggbench.simulators.ders.houses import Houses
from aggbench.simulators.hosts.controllers import Controllers
from aggbench.simulators.ict.simulator import Ict

__all__ = ["Settings", "prepare", "wire"]


def wire(bench: Bench, plan: Plan) -> None:
    bench.start("ict", Ict, plan.ict)
    houses = bench.start("ders", Houses, plan.houses)
    buyer = bench.start("dispatch", Activation, plan.activation)
    aggregator = bench.start("aggregators", Controllers, plan.aggregators)

    bench.network(buyer, ["dispatch"], clocked=True)
    bench.network(aggregator, list(plan.aggregators["members"]))
    bench.network(houses, fleets=plan.fleets, clocked=True)
