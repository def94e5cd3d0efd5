"""PowerMax: its settings, plan, wiring and shipped files.

The shipped scenarios have bright days around 2 C, and buildings with a loss of 0.125 kW per degree, a time constant of
12 hours and 5 m2 of window. The seed draws the weather, the households' load, the forecasts' noise and the EVs' trips.

EVs start full and only charge. They leave between 06:00 and 08:00, and return between 16:00 and 18:00. Whatever it is
told, a building keeps between 20.5 and 23.5 C, and an EV charges in time to leave full.

While the cap binds, distributed plans go on moving by about half a kW in each pass. That is why `powermax-distributed`
takes a move of under 1 kW as settled.
"""

from aggbench.scenarios.powermax.plan import prepare
from aggbench.scenarios.powermax.settings import PowermaxSettings as Settings
from aggbench.scenarios.powermax.wiring import wire

__all__ = ["Settings", "prepare", "wire"]
