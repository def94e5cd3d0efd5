"""Well-known exports, and what their makers say of them that the files do not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from aggbench.formats.series.quantities import folded
from aggbench.formats.series.readoptions import ReadOptions, cure


@dataclass(frozen=True)
class Recipe:
    name: str
    columns: tuple[str, ...] = ()  # a file that has all of these is one
    stamps: Literal["start", "end"] | None = None
    energy: Literal["step", "total"] | None = None
    units: Mapping[str, str] = field(default_factory=dict)  # by column, over what its header says
    registers: tuple[str, ...] = ()  # the columns that are running totals
    zone: str | None = None  # the user is told of it: to set it would stop a match with a file that has none

    def applied(self, options: ReadOptions) -> ReadOptions:
        """Return the options, with the recipe's where the user gave none."""
        return options.model_copy(
            update={"stamps": options.stamps or self.stamps, "energy": options.energy or self.energy}
        )

    def doubts(self, options: ReadOptions) -> list[str]:
        if self.zone is None or options.zone == self.zone:
            return []
        return [f"the times of {self.name} keep no summer time; to place them, {cure('zone', self.zone)}"]


_MARKET_TIME = "Australia/Brisbane"
_HOMEWIZARD = tuple(f"{way}{tariff} kWh" for way in ("Import", "Export") for tariff in ("", " T1", " T2"))
NEM12 = Recipe("NEM12", stamps="start", energy="step", zone=_MARKET_TIME)
DAY_ROWS = Recipe("a row per day")
RECIPES = (
    Recipe(
        "AEMO price and demand",
        ("REGION", "SETTLEMENTDATE", "TOTALDEMAND"),
        stamps="end",
        units={"TOTALDEMAND": "MW"},
        zone=_MARKET_TIME,
    ),
    Recipe(
        "AEMO unit SCADA",
        ("SETTLEMENTDATE", "DUID", "SCADAVALUE"),
        stamps="end",
        units={"SCADAVALUE": "MW"},
        zone=_MARKET_TIME,
    ),
    Recipe("Enedis load curve", ("Horodate", "Valeur"), stamps="end"),
    Recipe(
        "NESO demand",
        ("SETTLEMENT_DATE", "SETTLEMENT_PERIOD", "ND", "TSD"),
        units=dict.fromkeys(("ND", "TSD", "ENGLAND_WALES_DEMAND"), "MW"),
    ),
    Recipe("NYISO load", ("Time Stamp", "Time Zone", "Name", "PTID", "Load"), units={"Load": "MW"}),
    Recipe("NYISO integrated load", ("Time Stamp", "Name", "PTID", "Integrated Load"), units={"Integrated Load": "MW"}),
    Recipe("NYISO flows", ("Interface Name", "Point ID", "Flow (MWH)"), units={"Flow (MWH)": "MW"}),
    Recipe("HomeWizard P1", ("time", "Import T1 kWh", "Export T1 kWh"), registers=_HOMEWIZARD),
    Recipe("HomeWizard kWh meter", ("time", "Import kWh", "Export kWh", "L1 max W"), registers=_HOMEWIZARD),
    Recipe("ESB Networks HDF", ("MPRN", "Read Value", "Read Type", "Read Date and End Time"), stamps="end"),
    Recipe("Home Assistant history", ("entity_id", "state", "last_changed")),
    Recipe("InfluxDB annotated CSV", ("result", "table", "_time", "_value")),
)


def recipe_for(names: Sequence[str]) -> Recipe | None:
    present = set(map(folded, names))
    return next((recipe for recipe in RECIPES if present.issuperset(map(folded, recipe.columns))), None)
