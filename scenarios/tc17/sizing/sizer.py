"""Sizing TC17's limit, portfolio and offers to a grid, so that the cut matters and the units do no harm."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from aggbench.formats.errors import InputError
from aggbench.formats.runfile.facts import OfferFacts, UnitTable
from aggbench.scenarios.parts.gridprofiles import EMBEDDED
from aggbench.scenarios.parts.portfolio import Sites, generate
from aggbench.scenarios.tc17.settings import Tc17Settings
from aggbench.scenarios.tc17.sizing.bite import biting_rise_kw, step_for_bite
from aggbench.scenarios.tc17.sizing.fleets import LEAST_UNITS, relieving_units
from aggbench.scenarios.tc17.sizing.harm import COLLAPSE, Harm, harms
from aggbench.scenarios.tc17.sizing.offers import DEEPEST_FALL, interleaved, offered_kw, one_offer_each
from aggbench.scenarios.tc17.sizing.outcome import Sizing
from aggbench.scenarios.tc17.sizing.siting import sitings
from aggbench.scenarios.tc17.sizing.survey import Moments, NoSolution, Survey
from aggbench.scenarios.tc17.sizing.watched import find_point
from aggbench.simulators.buyers.schedule import Schedule
from aggbench.simulators.ders.weather import Weather
from aggbench.simulators.grid.baseload import LoadSetup
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.point import Point

DEMAND_AT_CUT = 0.12  # of the base load or the export, at least
START_OVERLOAD = 0.03  # likewise
MOST_OF_EXPORT = 0.5  # the demand at t2 under a derived limit, at most
START_DEMAND = 0.07  # of a limit that is given, at least
HEADROOM = 1.2  # an aggregator's flexibility, over its offers
AS_THE_LOAD_PU = 0.005  # the harm to a voltage for which units that relieve the import stay where the load is
PER_CENT_FROM = 10  # a grid.max_loading that was probably meant as one
LOWER_LOAD = "lower baseload.level_kw"


class Trial(NamedTuple):
    lasting: Harm
    passing: Harm
    sizing: Sizing


def cut_time_s(settings: Tc17Settings) -> float:
    """Return t2. A fault that is switched off still counts, so that the run with it and without it can be compared."""
    return min(min((f.at_s for f in settings.faults.values()), default=settings.duration_s / 3), settings.duration_s)


def size(
    settings: Tc17Settings,
    grid: GridModel,
    baseload: LoadSetup,
    playback: Schedule | None,
    units: UnitTable | None,
    weather: Weather,
) -> Sizing:
    """Fill in whichever of the limit, the units and the offers the user left out. The seed plays no part."""
    if settings.grid.watch == "import":
        weather = Weather((start := weather.at(0.0)).outdoor_c, start.sun)
    sizer = Sizer(settings, Survey(grid, baseload, weather, Point(), units), playback)
    sizing = sizer.for_own_units() if units else sizer.biting(sizer.generated())
    sizing.watched = replace(sizing.watched, point=sizing.survey.point)
    sizing.notes += sizer.remarks(sizing)
    return sizing


class Sizer:
    """`given` is the grid as the user gives it: with their own units, or with none."""

    def __init__(self, settings: Tc17Settings, given: Survey, playback: Schedule | None) -> None:
        self.settings, self.playback, self.margin = settings, playback, settings.dso.margin
        lower = "check the powers and units in grid.profiles" if _follows_table(settings) else LOWER_LOAD
        self.cure = f"{lower}, or the units' rated_kw" if given.units else lower
        before_s = max(cut_time_s(settings) - 0.001, 0.0) if settings.baseload.sudden else cut_time_s(settings)
        times_s = given.times_s(before_s, settings.duration_s)
        self.watched = find_point(settings.grid, given, times_s, self.cure)
        self.given = replace(given, point=self.watched.point)
        self.is_import, self.is_branch = settings.grid.watch == "import", self.watched.point.branch is not None
        self.start = self.given.at_start(self.cure)
        stress = dict(zip(times_s, self._values(self.given, times_s, self._stress_kw), strict=True))
        least_s = min((time_s for time_s in times_s if time_s >= before_s), key=stress.__getitem__)
        self.times_s = Moments(0.0, before_s, least_s, max(times_s, key=stress.__getitem__))
        self.offers: list[OfferFacts] = [
            {"aggregator": offer.aggregator, "volume_kw": offer.volume_kw, "price": offer.price}
            for offer in settings.dispatch.offers or ()
        ]
        peak_kw, limit_kw = stress[self.times_s.most], self.watched.point.limit_kw(self.start)
        self.overloads_by_itself = peak_kw > (0 if self.is_branch else limit_kw)
        self.scale_kw = given.load_kw(0.0)  # the size of what is congested
        if not self.is_import:
            self.scale_kw = limit_kw if math.isfinite(limit_kw) else abs(peak_kw)
        self._refuse_reactive_overload()

    def for_own_units(self) -> Sizing:
        survey = self._with_effects(self.given)
        assert survey.units
        if not self.is_import and not (survey.at_rest(self.times_s.most)[1] > 0).any() and not self.playback:
            way = "less" if self.watched.direction == "import" else "more"
            why = f"can draw {way} at the peak" if any(survey.units["effect"]) else "stands where it affects that flow"
            raise InputError(self.watched.name, f"cannot be relieved, since no unit of portfolio.file {why}; add one")
        offers = self.offers or one_offer_each(survey.units, survey.at_rest(self.times_s.most)[1])
        survey, demand_kw = self._demand(survey, 0.4 * sum(offer["volume_kw"] for offer in offers))
        return self._with_positive_limit(Sizing(self.watched, survey, offers, demand_kw, self.times_s.most))

    def biting(self, steady: Sizing) -> Sizing:
        """Size the units anew for a step in the request, if the fault needs one and the grid can bear it."""
        step_kw, most_kw = step_for_bite(self.settings, steady, cut_time_s(self.settings))
        if step_kw:
            with suppress(InputError):
                return self.generated(step_kw, max(most_kw - steady.demand_kw.most, 0.0))
        return steady

    def generated(self, step_kw: float = 0.0, more_kw: float = 0.0) -> Sizing:
        """Take the first places at which the units do no harm, or else those at which they do the least.

        The request is raised by `step_kw` at t2, and its peak thereby by `more_kw`.
        """
        portfolio = self.settings.portfolio
        if not self.is_import and portfolio.units < LEAST_UNITS * portfolio.aggregators:
            cure = f"raise it to {LEAST_UNITS * portfolio.aggregators}"
            raise InputError("portfolio.units", f"is too few to relieve {self.watched.name}; {cure}")
        choices: Iterable[tuple[int, Sites]] = enumerate(sitings(self.given, self.watched))
        if portfolio.placement is not None:
            choices = list(islice(choices, portfolio.placement + 1))[-1:]
        tried, collapses = list[Trial](), list[NoSolution]()
        for placement, sites in choices:
            try:
                sizing = replace(self._placed_at(sites, step_kw, more_kw), placement=placement)
                sizing = self._with_positive_limit(sizing)
            except NoSolution as error:
                collapses.append(error)
                continue
            spare_pu = AS_THE_LOAD_PU if self.is_import and not placement else 0.0
            tried.append(Trial(*harms(self.given, sizing, self.settings.grid, spare_pu), sizing))
            if not tried[-1].lasting.size_pu and not tried[-1].passing.size_pu:
                break
        insists = self.is_import or self.playback or portfolio.added_kw is not None or portfolio.placement is not None
        if not tried:
            raise collapses[0] if insists else self._refusal(COLLAPSE.text)
        lasting, passing, sizing = min(tried, key=lambda t: (round(t.lasting.size_pu, 3), round(t.passing.size_pu, 3)))
        if lasting.size_pu and not insists:
            raise self._refusal(lasting.text)
        # With their place and the offers given, the units are as fixed as a portfolio file's, whatever is requested.
        if (lasting.size_pu or passing.size_pu) and not (self.offers and portfolio.placement is not None):
            when = "as they give relief" if lasting.size_pu else "while they are neutral"
            sizing.notes.append(f"the generated units {lasting.text or passing.text} {when}")
        return sizing

    def remarks(self, sizing: Sizing) -> list[str]:
        """Return what the user should know before the run."""
        name, said = self.watched.name, []
        if self.is_import and self.start.import_kw < 0:
            told = (
                f"the grid exports {-self.start.import_kw:,.0f} kW at the start, and relief of the import adds to that"
            )
            said.append(f'{told}; to relieve the export, set grid.watch = "export" or "worst"')
        if sizing.added_kw:
            said.append(f"{self._by_itself()}, so the generated units add {_kw(sizing.added_kw)} to its flow")
        if sizing.step_kw:
            steady = f"the flow hardly moves after {cut_time_s(self.settings):g} s"
            more = f"the DSO asks for {_kw(sizing.step_kw)} more from then on"
            said.append(f"{steady}, so {more}, to make the fault bite; baseload.sudden = 0 turns that off")
        if self.is_import:
            return said
        if idle := sizing.units["effect"].count(0):
            said.append(f"{idle} of the {len(sizing.units['effect'])} units have no effect on {name}, and are not used")
        room_kw = float(np.maximum(sizing.survey.at_rest(self.times_s.most)[1], 0.0).sum())
        most_kw = min(room_kw, sum(offer["volume_kw"] for offer in sizing.offers))
        if sizing.demand_kw.most <= 0 and not self.playback:
            said.append(f"{name} stays under its limit, so the DSO will ask for nothing; {self._lower_limit()}")
        elif sizing.demand_kw.most > most_kw:
            short = f"{name} needs up to {_kw(sizing.demand_kw.most)} of relief"
            said.append(f"{short}, and the aggregators offer and can give {_kw(most_kw)}")
        return said

    def _placed_at(self, sites: Sites, step_kw: float, more_kw: float) -> Sizing:
        """The units' own power moves the flows that they are sized to, so it takes a few sweeps."""
        settings, survey, weather = self.settings, self.given, self.given.weather.at(0.0)
        names = [f"aggregator-{number + 1}" for number in range(settings.portfolio.aggregators)]
        added_kw, offers = 0.0, self.offers
        for _ in range(2 if self.is_import else 3):
            demand_kw, before_kw = self._demand(survey)[1], added_kw
            added_kw = settings.portfolio.added_kw or float(f"{max(added_kw + self._lacking_kw(demand_kw), 0.0):.4g}")
            at_cut_kw, greatest_kw = demand_kw.cut, demand_kw.most + more_kw
            if not self.playback:
                at_cut_kw += added_kw - before_kw
                greatest_kw += added_kw - before_kw + 3 * min(settings.baseload.variability, 0.02) * self.scale_kw
            greatest_kw = greatest_kw if greatest_kw > 0 else 0.01 * self.scale_kw
            rise_kw = biting_rise_kw(settings, at_cut_kw)
            blocks = interleaved(names, at_cut_kw if at_cut_kw > 0 else greatest_kw / 2, greatest_kw, rise_kw)
            offers = self.offers or blocks
            room_kw = {name: HEADROOM * (offered_kw(offers, name) or offered_kw(blocks, name)) for name in names}
            if self.is_import:
                units = generate(room_kw, settings.portfolio.units, survey.grid, weather, sites)
            else:
                units = relieving_units(
                    room_kw, added_kw, settings.portfolio.units, sites, weather, settings.duration_s
                )
            survey = replace(self.given, units=units)
            self._refuse_outsized(survey)
        survey, demand_kw = self._demand(self._with_effects(survey))
        demand_kw, added = demand_kw._replace(most=demand_kw.most + more_kw), None if self.is_import else added_kw
        return Sizing(self.watched, survey, offers, demand_kw, self.times_s.most, added, step_kw=step_kw)

    def _demand(self, survey: Survey, most_kw: float = math.inf) -> tuple[Survey, Moments]:
        """Return the survey with its limit, derived if need be for a demand of at most `most_kw`; and the demand."""
        point, margin = survey.point, self.margin
        if not math.isfinite(point.limit):
            start, cut, least, _ = self._values(survey, self.times_s, self._stress_kw)
            demand_kw = min(max(DEMAND_AT_CUT * self.scale_kw, (cut - least) / DEEPEST_FALL), most_kw)
            if not self.is_import and cut > 0:  # a small export may be all that is left of a large load that moves
                demand_kw = min(demand_kw, MOST_OF_EXPORT * cut)
            overload_kw = min(START_OVERLOAD * self.scale_kw, demand_kw / 4)
            aim_kw = min(cut - demand_kw, start - overload_kw - margin * abs(start - overload_kw))
            limit_kw = float(f"{aim_kw / (1 - np.sign(aim_kw) * min(margin, 0.99)):.5g}")
            survey = replace(survey, point=replace(point, limit=limit_kw))
        if self.playback:
            survey.at_start(self._cure(survey))
            at_cut_kw = self.playback.at(cut_time_s(self.settings))
            return survey, Moments(self.playback.at(0.0), at_cut_kw, min(self.playback.kw), max(self.playback.kw))
        return survey, Moments(*self._values(survey, self.times_s, self._needed_kw))

    def _lacking_kw(self, demand_kw: Moments) -> float:
        """Return how much more the units must add for an overload to test with, where that is theirs to make."""
        settings = self.settings
        if self.is_import or self.playback or settings.portfolio.added_kw is not None:
            return 0.0
        follows_data = settings.grid.profiles or settings.baseload.file
        if not math.isfinite(self.watched.point.limit) or (follows_data and self.overloads_by_itself):
            return 0.0  # the limit is made to fit, or the overload comes in its own time
        for_the_fall_kw = (demand_kw.cut - demand_kw.least) / DEEPEST_FALL - demand_kw.cut
        return max(START_DEMAND * self.scale_kw - demand_kw.start, for_the_fall_kw)

    def _values(
        self, survey: Survey, times_s: list[float] | Moments, value: Callable[[Survey, float], float | None]
    ) -> list[float]:
        """Return a power at the point at some times, 0 first. Past the grid's collapse it is extrapolated."""
        survey.at_start(self._cure(survey))
        found, sign = [value(survey, time_s) for time_s in times_s], 1 if self.watched.direction == "import" else -1
        spare_kw = (found[0] or 0.0) - sign * survey.load_kw(0.0)
        return [spare_kw + sign * survey.load_kw(s) if kw is None else kw for kw, s in zip(found, times_s, strict=True)]

    def _stress_kw(self, survey: Survey, time_s: float) -> float | None:
        """Return the flow at the connection, or that through a branch beyond its limit."""
        if (flow := survey.flow(time_s)) is None:
            return None
        return survey.point.flow_kw(flow) - (survey.point.limit_kw(flow) if self.is_branch else 0.0)

    def _needed_kw(self, survey: Survey, time_s: float) -> float | None:
        if not self.is_import:
            return survey.needed_kw(time_s, self.margin)
        flow = survey.flow(time_s)  # relief of the import counts at the units, so the fall of the losses is a bonus
        return flow.import_kw - survey.point.limit_kw(flow, self.margin) if flow else None

    def _with_effects(self, survey: Survey) -> Survey:
        if self.is_import or not survey.units:
            return survey
        survey.at_start(self._cure(survey))
        return replace(survey, units=survey.units | {"effect": survey.respond(survey.units["bus"]).effect.tolist()})

    def _with_positive_limit(self, sizing: Sizing) -> Sizing:
        """A limit under 0 would have the DSO buy a flow the other way. The user's own requests need no limit."""
        survey = sizing.survey
        if survey.point.limit > 0:
            return sizing
        if self.playback:
            return replace(sizing, survey=replace(survey, point=replace(survey.point, limit=math.inf)))
        way = "import" if self.start.import_kw >= 0 else "export"
        now = f"{way}s {abs(self.start.import_kw):,.0f} kW at the start"
        other = '"worst"' if way == self.watched.direction else f'"{way}" or "worst"'
        derived = f"so a limit on {self.watched.name} would come out as {survey.point.limit:,.0f} kW"
        cure = f"set grid.watch = {other}, or give grid.limit_kw or requests of your own"
        raise InputError(survey.grid.source, f"{now}, {derived}; {cure}")

    def _refuse_reactive_overload(self) -> None:
        flows = filter(None, map(self.given.flow, self.times_s)) if self.is_branch and not self.playback else ()
        for flow in flows:
            if self.given.point.limit_kw(flow) <= 0:
                share = flow.watched_loading * abs(flow.watched_kva.imag) / max(abs(flow.watched_kva), 1e-9)
                why = f"its reactive power alone loads it to {share:.0%}, and units move only active power"
                raise InputError(self.watched.name, f"cannot be relieved, since {why}; raise grid.max_loading")

    def _refuse_outsized(self, survey: Survey) -> None:
        """Units that the user's figures make larger than the grid's whole load are a slip, and are not moved away."""
        if self.is_import and survey.at_rest(0.0)[0].sum() > self.scale_kw and self._smaller_units():
            try:
                survey.at_start(self._smaller_units())
            except NoSolution as error:
                raise InputError(error.source, *error.problems) from None

    def _refusal(self, harm: str) -> InputError:
        if self.overloads_by_itself:
            told = f"cannot be relieved without harm: wherever they stand, the units would {harm}"
            cure = "raise grid.max_loading" if self.is_branch else "raise grid.limit_kw"
            return InputError(self.watched.name, f"{told}; {cure}, or widen grid.min_vm_pu to grid.max_vm_pu")
        told = f"{self._by_itself()}, and wherever they stand, units that filled it would {harm}"
        return InputError(self.given.grid.source, f"{told}; {self._lower_limit()}")

    def _by_itself(self) -> str:
        if self.is_branch:
            return f"{self.watched.name} is at {self.start.watched_loading:.0%} of its rating by itself"
        return f"the export is {_kw(-self.start.import_kw)} by itself"

    def _lower_limit(self) -> str:
        if not self.is_branch:
            return "lower grid.limit_kw"
        if (given := self.settings.grid.max_loading) >= PER_CENT_FROM:
            return f"grid.max_loading is a share, so write {given / 100:g} for {given:g} %"
        return f"set grid.max_loading = {0.9 * self.start.watched_loading:.2g} to have it relieved below its rating"

    def _cure(self, survey: Survey) -> str:
        return self.cure if survey.units is self.given.units else self._smaller_units() or self.cure

    def _smaller_units(self) -> str:
        """Return how to shrink the generated units, if one of the user's settings decides their size."""
        settings = self.settings
        if settings.portfolio.file:
            return ""
        if settings.dispatch.offers:
            return "the units are sized to the offers, so lower volume_kw in dispatch.offers"
        if self.playback:
            key = "dso.file" if settings.dso.file else "dso.requests"
            return f"the units are sized to the requests, so lower those in {key}"
        return "the units are sized to the overload, so raise grid.limit_kw" if settings.grid.limit_kw else ""


def _follows_table(settings: Tc17Settings) -> bool:
    """Tell whether a table of the user's, and no level, decides how much the grid draws."""
    return settings.grid.profiles not in (None, EMBEDDED) and not settings.baseload.level_kw


def _kw(power_kw: float) -> str:
    return f"{power_kw:,.0f} kW" if abs(power_kw) >= 100 else f"{power_kw:.3g} kW"
