"""PowerMax: can model predictive control keep a feeder under a cap, and its owners content?"""

from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.powermax.plan import Plan, prepare
from aggbench.scenarios.powermax.settings import PowermaxSettings as Settings
from aggbench.simulators.buyers.forecaster import Feeder, MeteredUnits
from aggbench.simulators.hosts.controllers import Controllers
from aggbench.simulators.ict.simulator import Ict

__all__ = ["Settings", "prepare", "wire"]


def wire(bench: Bench, plan: Plan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", MeteredUnits, plan.ders)
    feeder = bench.start("feeder", Feeder, plan.feeder)
    controllers = bench.start("controllers", Controllers, plan.controllers)

    bench.connect(ders, feeder, "metered_kw")

    bench.network(feeder, ["forecaster"], clocked=True)
    bench.network(controllers, list(plan.controllers["members"]))
    bench.network(ders, fleets=plan.fleets, clocked=True)
