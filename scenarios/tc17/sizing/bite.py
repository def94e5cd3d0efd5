"""The step in the DSO's request that makes the fault bite where the grid's own flow is too steady for that.

The step is 3.5 tolerances. A run without recovery then fails for missing the request, even if the point stays under its
limit. There is none if the user gives the portfolio, the offers or the requests, if `baseload.sudden` or
`baseload.trend` is 0, or if the grid could not bear it.
"""

from aggbench.scenarios.tc17.settings import Tc17Settings
from aggbench.scenarios.tc17.sizing.outcome import Sizing

# How far the request is from that before t2, in tolerances. A fault bites from 2 on.
ENOUGH, AIM = 2.5, 3.5
MOST_SHARE = 0.75  # of the raised request, that the rise may be


def _wants_bite(settings: Tc17Settings) -> bool:
    """Tell whether the scenario asks for a jump at t2 that the base load may be unable to give, and leaves the rest."""
    base = settings.baseload
    follows_load = settings.grid.watch == "import" and not settings.grid.profiles
    is_given = settings.dispatch.offers or settings.dso.file or settings.dso.requests
    return bool(base.sudden and base.trend) and not follows_load and not is_given


def biting_rise_kw(settings: Tc17Settings, before_kw: float) -> float:
    """Return a rise of the request at t2 with which the fault bites, or 0 if none is wanted or none would do."""
    share = AIM * settings.service.tolerance
    if not _wants_bite(settings) or before_kw <= 0 or share >= MOST_SHARE:
        return 0.0
    return max(before_kw * share / (1 - share), AIM * settings.service.min_tolerance_kw)


def step_for_bite(settings: Tc17Settings, sizing: Sizing, cut_s: float) -> tuple[float, float]:
    """Return what to add to the request from t2 on, and the most that it then comes to. Both are 0 for no step."""
    service, before_kw, end_s = settings.service, sizing.demand_kw.cut, settings.duration_s
    span_s, rise_kw = service.hold_s + settings.dso.period_s, biting_rise_kw(settings, before_kw)
    if not rise_kw or not settings.dso.start_s < cut_s <= end_s - service.hold_s:
        return 0.0, 0.0
    times_s = (cut_s, min(cut_s + span_s, end_s), max(end_s - span_s, cut_s), end_s)
    after_kw = [kw for s in times_s if (kw := sizing.survey.needed_kw(s, settings.dso.margin)) is not None]
    bites = [abs(kw - before_kw) > ENOUGH * max(service.tolerance * kw, service.min_tolerance_kw) for kw in after_kw]
    if len(bites) < len(times_s) or all(bites[:2]) or all(bites[2:]):
        return 0.0, 0.0
    step_kw = float(f"{before_kw + rise_kw - min(after_kw):.3g}")
    if step_kw > sizing.limit_kw:  # it would turn the flow round
        return 0.0, 0.0
    return step_kw, max(after_kw) + step_kw
