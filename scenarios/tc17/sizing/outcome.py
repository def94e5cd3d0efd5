"""What sizing comes to."""

from dataclasses import dataclass, field

from aggbench.formats.runfile.facts import OfferFacts, UnitTable
from aggbench.scenarios.tc17.sizing.survey import Moments, Survey
from aggbench.scenarios.tc17.sizing.watched import Watched


@dataclass
class Sizing:
    """`survey` holds the units, and the point with its limit."""

    watched: Watched
    survey: Survey
    offers: list[OfferFacts]
    demand_kw: Moments
    peak_s: float  # when the demand is greatest
    added_kw: float | None = None  # what generated units add to a watched branch's flow, or to the export
    placement: int | None = None  # which of the places for generated units they stand at
    step_kw: float = 0.0  # what the DSO adds to its request from t2 on
    notes: list[str] = field(default_factory=list)

    @property
    def units(self) -> UnitTable:
        assert self.survey.units
        return self.survey.units

    @property
    def limit_kw(self) -> float:
        """A branch's is that at the start. It is infinite where the user's requests leave none to derive."""
        point = self.survey.point
        return point.limit if point.branch is None else float(f"{point.limit_kw(self.survey.at_start('')):.5g}")
