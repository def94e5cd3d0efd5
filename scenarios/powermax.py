"""PowerMax: can model predictive control keep a feeder under a cap, and its owners content?"""

from aggbench.scenarios.bench import Bench
from aggbench.scenarios.powermax_plan import Plan, prepare
from aggbench.scenarios.powermax_settings import PowermaxSettings as Settings
from aggbench.simulators.feeder import Feeder, MeteredUnits
from aggbench.simulators.hosting import Controllers
from aggbench.simulators.ict import Ict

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
