"""The stock baseline: what a mosaik user wires today.

mosaik-pandapower-2 on the CIGRE LV grid, one entity per unit, 1 s steps, no ICT and no recording.
"""

import math
import time
import warnings

import mosaik
import mosaik_api_v3
from loguru import logger
from mosaik.starters import PythonStarter
from mosaik_components.pandapower import Simulator as Pandapower
from pandapower.networks import create_cigre_network_lv

from aggbench.formats.grids import quiet_pandapower

TOTAL_MW = 0.12
logger.disable("mosaik_components")  # its advice to install numba


class Loads(mosaik_api_v3.Simulator):
    def __init__(self):
        super().__init__({"type": "time-based", "models": {"Load": {"public": True, "params": [], "attrs": ["p_mw"]}}})

    def create(self, num, model):
        self.power_mw = dict.fromkeys((f"load-{number}" for number in range(num)), 0.0)
        return [{"eid": eid, "type": model} for eid in self.power_mw]

    def step(self, time, inputs, max_advance):
        for number, eid in enumerate(self.power_mw):
            self.power_mw[eid] = TOTAL_MW / len(self.power_mw) * (1 + 0.1 * math.sin(time / 30 + number))
        return time + 1

    def get_data(self, outputs):
        return {eid: {"p_mw": self.power_mw[eid]} for eid in outputs}


def stock_ms(units, seconds):
    """Return the milliseconds that its simulation loop takes per simulated second."""
    net = create_cigre_network_lv()
    load_buses = [f"Bus-{bus}" for bus in net.load.bus]
    with quiet_pandapower(), mosaik.World(skip_greetings=True, configure_logging=False) as world:
        warnings.simplefilter("ignore")
        grid = world.start(PythonStarter(Pandapower), "grid", step_size=1).Grid(net=net)
        buses = [child for child in grid.children if child.eid in load_buses]
        for number, load in enumerate(world.start(PythonStarter(Loads), "loads").Load.create(units)):
            world.connect(load, buses[number % len(buses)], ("p_mw", "P_load[MW]"))
        started = time.perf_counter()
        world.run(until=seconds, print_progress=False)
        return (time.perf_counter() - started) / seconds * 1000
