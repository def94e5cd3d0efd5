"""A grid in a process of its own: one feeder, as a resistance. It needs nothing of aggbench.

[simulators.grid]
cmd = "%(python)s remote_grid.py %(addr)s"
"""

import mosaik_api_v3

VOLTAGE_V, RESISTANCE_OHM = 400.0, 0.006
ATTRIBUTES = ["power_kw", "base_kw", "grid_kw", "min_vm_pu"]
META = {"type": "time-based", "models": {"Grid": {"public": True, "params": [], "attrs": ATTRIBUTES}}}


class Feeder(mosaik_api_v3.Simulator):
    def init(self, sid, time_resolution, step_ms, **params):
        self.step_size = round(step_ms / 1000 / time_resolution)
        return self.meta

    def create(self, num, model):
        return [{"eid": "feeder", "type": model}]

    def step(self, time, inputs, max_advance):
        given = {name: next(iter(sources.values())) for name, sources in inputs["feeder"].items()}
        load_kw = given["base_kw"] + sum(given["power_kw"])
        voltage_pu = 0.5 + (0.25 - 1000 * load_kw * RESISTANCE_OHM / VOLTAGE_V**2) ** 0.5
        self.outputs = {"grid_kw": load_kw / voltage_pu, "min_vm_pu": voltage_pu}
        return time + self.step_size

    def get_data(self, outputs):
        return {"feeder": self.outputs}


if __name__ == "__main__":
    mosaik_api_v3.start_simulation(Feeder(META), configure_logging=False)
