"""Batteries with a ramp limit, in a process of their own. It needs nothing of aggbench, and counts in seconds.

[simulators.lab]
cmd = "%(python)s remote_units.py %(addr)s"
time_resolution = 1

[devices.battery-22]
protocol = "mosaik"
simulator = "lab"
params = { ramp_kw_per_s = 0.5 }
write = true
min_kw = -5
max_kw = 5
safe_kw = 0
"""

import mosaik_api_v3

MODEL = {"public": True, "params": ["ramp_kw_per_s"], "attrs": ["setpoint_kw", "power_kw"]}
META = {"type": "time-based", "models": {"Unit": MODEL}}


class Batteries(mosaik_api_v3.Simulator):
    def init(self, sid, time_resolution):
        self.step_s, self.batteries = time_resolution, {}
        return self.meta

    def create(self, num, model, ramp_kw_per_s=1.0):
        eids = [f"battery-{len(self.batteries) + number}" for number in range(num)]
        self.batteries |= {eid: {"ramp": ramp_kw_per_s, "setpoint_kw": 0.0, "power_kw": 0.0} for eid in eids}
        return [{"eid": eid, "type": model} for eid in eids]

    def step(self, time, inputs, max_advance):
        for eid, battery in self.batteries.items():
            for setpoint_kw in inputs.get(eid, {}).get("setpoint_kw", {}).values():
                battery["setpoint_kw"] = setpoint_kw
            most_kw = battery["ramp"] * self.step_s
            battery["power_kw"] += max(-most_kw, min(most_kw, battery["setpoint_kw"] - battery["power_kw"]))
        return time + 1

    def get_data(self, outputs):
        return {eid: {"power_kw": self.batteries[eid]["power_kw"]} for eid in outputs}


if __name__ == "__main__":
    mosaik_api_v3.start_simulation(Batteries(META), configure_logging=False)
