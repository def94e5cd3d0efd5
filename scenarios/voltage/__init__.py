"""Hybrid voltage control: its settings, plan, wiring and shipped files.

The built-in feeder has 31 nodes over 20 km of 10 kV cable (R/X 2.1), and then 13 nodes over 0.8 km at 400 V (R/X 2.8).
The transformer between them raises the voltage by 2.5 %. The households peak at 1,560 kW. The PV systems of 9.75 kW and
the EVs of 7.3 kW are placed as the load is. On a user's grid, no unit is so large that it moves its own voltage by over
3 %, and the far end is the load bus with the greatest impedance to the grid connection.

The seed draws the clouds, each load's variation, the meters' noise and the EVs' trips. EVs start full, leave between
06:00 and 08:00, and return between 16:00 and 18:00.
"""

from aggbench.scenarios.voltage.plan import prepare
from aggbench.scenarios.voltage.settings import VoltageSettings as Settings
from aggbench.scenarios.voltage.wiring import wire

__all__ = ["Settings", "prepare", "wire"]
