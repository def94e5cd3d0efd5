"""aggbench's DER and grid simulators in a mosaik script of your own, between two of mosaik's stock components."""

import mosaik
import numpy as np

SIMULATORS = {
    "Ders": {"python": "aggbench.simulators.ders:Ders"},
    "Grid": {"python": "aggbench.simulators.grid:Grid"},
    "Input": {"python": "mosaik.basic_simulators:InputSimulator"},
    "Output": {"python": "mosaik.basic_simulators:OutputSimulator"},
}
UNITS = {
    "name": ["house", "car"],
    "aggregator": ["street", "street"],
    "kind": ["heating", "ev"],
    "rated_kw": [9.0, 11.0],
}
MINUTE_MS = 60_000

# aggbench's simulators count in milliseconds.
with mosaik.World(SIMULATORS, time_resolution=0.001, skip_greetings=True) as world:
    ders = world.start("Ders", step_ms=MINUTE_MS).Ders(
        settings={"units": UNITS, "telemetry_ms": MINUTE_MS, "weather": {"outdoor_c": 0, "sun": 0}}
    )
    grid = world.start("Grid", step_ms=MINUTE_MS).Grid(settings={"unit_buses": [16, 16]})  # on CIGRE LV
    # From the third minute, the car's charger feeds in 10 kvar.
    reactive = world.start("Input", step_size=MINUTE_MS).Function(
        function=lambda time_ms: np.array([0.0, -10.0 * (time_ms >= 2 * MINUTE_MS)])
    )
    output = world.start("Output")
    table = output.Dict()

    world.connect(ders, grid, "power_kw")
    world.connect(reactive, grid, ("value", "reactive_kvar"))
    world.connect(grid, table, "grid_kw", "vm_pu")
    world.run(until=4 * MINUTE_MS, print_progress=False)

    for time_ms, row in output.get_dict(table.eid).items():
        grid_kw, vm_pu = (row[name][grid.full_id] for name in ("grid_kw", "vm_pu"))
        print(f"{time_ms // MINUTE_MS} min: the grid imports {grid_kw:.1f} kW, and their bus is at {vm_pu[16]:.4f} pu")
