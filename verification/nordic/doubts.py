"""What the rules' formulas would pass over: logs that mislead, and cautions that belong beside a result.

Logs are refused for:

- a test that is missing, a level held too briefly, a sine with too few periods, or one that is there twice;
- too coarse a rate, or a gap of over five samples within a test. A wild frequency, such as 0, is a gap;
- a frequency that is not the test signal to about 10 mHz, a test of another product, or a file with no test;
- a power with the wrong sign, with no unit, or far too large or small for the declared capacity;
- a reading of power that is over 1.5 times the capacity from those around it;
- a baseline that is missing from many rows or follows the test signal, or a drift without which less could be sold;
- FCR-D that is quick in the ramps and weak in the sines, unless the sines of 90, 150 and 300 s are there.

Cautions are raised from these sizes on:

- `drift`, `baseline`: the power at rest moves by 2 % of the capacity, or the logged baseline by 5 %;
- `oscillates`: at a steady frequency the power swings by 5 % of the capacity (RMS);
- `not_proportional`: the response to the longest sine has 15 % of harmonics. The formulas pass even a single relay,
  and the step test of clause 3.4.2 does not;
- `unsettled`: the response to a sine changes by a tenth of the ideal one within the fitted periods;
- `dead_band`: FCR-D's power at 50 Hz lies a tenth of the capacity beyond that at the edge of its band.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from aggbench.formats.errors import Problems
from aggbench.verification.nordic.evidence import GAP_SAMPLES, Evidence
from aggbench.verification.nordic.log import Log
from aggbench.verification.nordic.requirements import Judgement, Response, judge
from aggbench.verification.nordic.rules import ENDURANCE_S, PLAYED_PERIODS, Product
from aggbench.verification.nordic.sequences import Played

DRIFT, BASELINE_MOVES, BASELINE_FOLLOWS, UNSETTLED, SWINGS = 0.02, 0.05, 0.01, 0.1, 0.05  # shares of the capacity
DISTORTED = 0.15
ONE_MODE = 0.7  # a linear controller that passes the ramps has more gain than this in the longest sine
LEAD_DEGREES = 3.0
LATE, IN_DEAD_BAND = 0.3, 0.1  # shares of the capacity
WILD = 1.5  # of the capacity: more than a reserve can lose or add for a moment
FRESH = 0.6  # of the rules' rate. A smooth response also repeats some values, as it turns


def refuse_misleading(evidence: Evidence, problems: Problems) -> None:
    """Refuse real logs whose sign, unit or baseline would decide the result."""
    product, declared_kw = evidence.product, evidence.declared_kw
    for log in evidence.logs:
        if wild := _wild_reading(log, declared_kw):
            problems.add(log.source, wild)
    problems.raise_any()
    sizes = [(sine.log, abs(sine.response) * product.band_hz / declared_kw) for sine in evidence.sines]
    for sine, (log, share) in zip(evidence.sines, sizes, strict=True):
        if share < 1 / 500 and sine.nonlinearity < 1:
            problems.add(log.source, _wrong_size(share, declared_kw))
    for played in evidence.sequences:
        response = Response(played, declared_kw, product.direction)
        share = float(np.mean([response.steady(move) for move in response.held]))
        sizes.append((played.log, abs(share)))
        if share < -0.5:
            cure = "if it counts consumption, set logs.scale = -1"
            problems.add(played.log.source, f"its power falls when the frequency falls; {cure}")
        elif 1 / 2000 < share < 1 / 500:
            problems.add(played.log.source, _wrong_size(share, declared_kw))
    for log, share in sizes:
        if share > 20:
            problems.add(log.source, _wrong_size(share, declared_kw))
        elif _baseline_responds(log, product, declared_kw):
            cure = "log what the power would have been without the reserve, or set logs.baseline = false"
            problems.add(log.source, f"its baseline follows the test signal; {cure}")
    problems.raise_any()
    level = [each if _is_backlash(each, product) else each.without_drift() for each in evidence.sequences]
    if judge(replace(evidence, sequences=level)).capacity_kw < judge(evidence).capacity_kw - DRIFT * declared_kw:
        cure = "log the baseline too, as CalcBaseline, or test again"
        for source, text in _drifts(evidence):
            problems.add(source, f"{text}, and the result rests on that drift; {cure}")
    if mode_shift := _mode_shift(evidence, judge(evidence)):
        problems.add("the sines of 90, 150, 300 s", f"no log has them all; add them. {mode_shift}")
    problems.raise_any()


def cautions(evidence: Evidence, judgement: Judgement) -> dict[str, str]:
    found, declared_kw, sequences = {}, evidence.declared_kw, evidence.sequences
    held_s = max(
        min(lasts_s for move, lasts_s in zip(each.sequence.moves, np.diff(each.starts_s), strict=True) if move.endures)
        for each in sequences
    )
    if held_s < 0.98 * ENDURANCE_S:
        found["endurance"] = f"The full response was held for {held_s / 60:.0f} min, and the endurance test takes 15."
    if drifts := _drifts(evidence):
        found["drift"] = " ".join(f"In {source}, {text}, by drift or backlash." for source, text in drifts)
    if moved := [log.source for log in evidence.logs if np.ptp(log.baseline_kw) > BASELINE_MOVES * declared_kw]:
        found["baseline"] = f"The baseline moves in {', '.join(dict.fromkeys(moved))}; the TSO must approve its method."
    ideal = declared_kw / evidence.product.band_hz
    if periods := [f"{sine.period_s:g}" for sine in evidence.sines if sine.unsettled > UNSETTLED * ideal]:
        found["unsettled"] = f"The response was still changing in the sines of {', '.join(periods)} s."
    swing_kw, source = max(
        (each.swing_kw(move + 1), each.log.source) for each in sequences for move in range(1, len(each.starts_s) - 1)
    )
    if swing_kw > SWINGS * declared_kw:
        swings = f"In {source}, the power swings by {swing_kw:,.3g} kW (RMS) at a steady frequency."
        found["oscillates"] = f"{swings} The rules accept only small, well-damped oscillations."
    if (longest := evidence.sines[0]).distortion > DISTORTED and judgement.passed:
        bent = f"The response to the sine of {longest.period_s:g} s has {longest.distortion:.0%} of harmonics"
        further = "Clause 3.4 asks for a straight droop, and its step test was not made."
        found["not_proportional"] = f"{bent}, as from steps, a dead band or saturation. {further}"
    if mode_shift := _mode_shift(evidence, judgement):
        found["mode_shift"] = f"{mode_shift} They were not played."
    if np.degrees(np.angle(evidence.sines[-1].response)) > LEAD_DEGREES and judgement.passed:
        found["leads"] = "The response to the shortest sine is ahead of the frequency; check that both have one clock."
    if judgement.passed:
        found |= _in_dead_band(evidence) if evidence.product.direction else _late_step(evidence)
        for name in judge(replace(evidence, declared_kw=judgement.capacity_kw)).failed:
            if name in ("deactivation", "stability"):
                found[name] = "It is judged at the declared capacity. At the reduced one it would not hold."
    return found


def _late_step(evidence: Evidence) -> dict[str, str]:
    """Only settled sines time FCR-N, so a reserve that is slow to wake passes.

    Behind a lag, a delay or a limited rate, a step's mean over 30 s is at least about what is in phase at 70 s.
    """
    loop, responses = evidence.loop, [Response(each, evidence.declared_kw, 0) for each in evidence.sequences]
    in_phase = min(float(loop.response[loop.periods_s == 70][0].real), 1.0)
    early = min(
        np.mean([response.way_covered(move, after_s) for after_s in (5, 15, 25)])
        for response in responses
        for move in response.held
    )
    if early > in_phase - LATE:
        return {}
    seen = f"In its first 30 s a step gets {early:.0%} of its response, and the sine of 70 s gets {in_phase:.0%}"
    return {"late_step": f"{seen}. Stability is judged by the sines alone, and does not hold for so late a start."}


def _in_dead_band(evidence: Evidence) -> dict[str, str]:
    """Ramp 6 ends at 50 Hz, where FCR-D owes the same as at the edge of its band."""
    direction = evidence.product.direction
    beyond = max(-Response(each, evidence.declared_kw, direction).steady(5) for each in evidence.sequences)
    if beyond <= IN_DEAD_BAND:
        return {}
    seen = f"From {evidence.product.sequence.rest_hz:g} to 50 Hz the power moves by {beyond:.0%} of the capacity"
    return {"dead_band": f"{seen}. FCR-D must not respond there; if FCR-N was on too, that explains it."}


def stale_power(evidence: Evidence) -> dict[str, str]:
    """A slow meter that is polled quickly fills the rows, and yet its log is too coarse. So may a plant that steps."""
    log, needed = evidence.sines[-1].log, 1 / evidence.product.sample_s
    rate = np.count_nonzero(np.diff((log.kw + log.baseline_kw).round(6))) / np.ptp(log.time_s)
    if not 0 < rate < FRESH * needed:
        return {}
    seen = f"In {log.source}, the power changes {rate:.2g} times a second, and the rules ask for {needed:g} samples."
    return {"stale": f"{seen} If its meter is that slow or coarse, the response's timing is not shown."}


def _wild_reading(log: Log, declared_kw: float) -> str:
    """One such reading can outweigh all the others in a mean or a fit, for better or for worse."""
    usual_kw = median_filter(log.kw, 2 * GAP_SAMPLES + 1, mode="mirror")
    off_kw = log.kw - usual_kw
    if abs(off_kw[row := abs(off_kw).argmax()]) <= WILD * max(declared_kw, np.ptp(usual_kw) / 2):
        return ""
    seen = f"at {log.time_s[row]:.1f} s its response is {off_kw[row]:+,.0f} kW from the readings around it"
    return f"{seen}, and {declared_kw:,g} kW are declared; if the meter failed there, empty those cells"


def _mode_shift(evidence: Evidence, judgement: Judgement) -> str:
    """FCR-D's own sines are too short to fail a controller that is quick in the ramps alone."""
    loop = evidence.loop
    gain = abs(loop.response[0]) / judgement.factor
    if not judgement.passed or gain >= ONE_MODE or {*PLAYED_PERIODS} <= {*loop.periods_s}:
        return ""
    slow = f"The ramps are answered in full, and the sine of {loop.periods_s[0]:g} s with {gain:.0%}"
    return f"{slow}, as by a controller that shifts its mode. The rules then ask for the longer sines too."


def _wrong_size(share: float, declared_kw: float) -> str:
    cure = "set service.bid_kw to the capacity, or logs.read.unit to the power's unit"
    return f"its response is {share * declared_kw:,.4g} kW, and {declared_kw:,g} kW are declared; {cure}"


def _drifts(evidence: Evidence) -> list[tuple[str, str]]:
    drifts_kw = {each.log.source: each.drift_kw_s * float(np.ptp(each.starts_s)) for each in evidence.sequences}
    return [
        (source, f"the power at rest moves by {kw:+,.3g} kW over the test")
        for source, kw in drifts_kw.items()
        if abs(kw) > DRIFT * evidence.declared_kw
    ]


def _is_backlash(played: Played, product: Product) -> bool:
    """Backlash leaves the power lower after FCR-N's steps than before them, and the rules' mean allows for that.

    It comes with the steps, and a drift comes between them. What a slow response adds there cancels over the three.
    """
    if product.direction:
        return False
    early_kw = played.log.mean_kw(played.starts_s[2:5] + 20, played.starts_s[2:5] + 40)
    between_kw = sum(played.level_kw(before) for before in (3, 4, 5)) - early_kw.sum()
    return bool(abs(between_kw) < (played.level_kw(2) - played.level_kw(5)) / 2)


def _baseline_responds(log: Log, product: Product, declared_kw: float) -> bool:
    """Tell whether the ideal response explains most of what a straight line leaves of the baseline."""
    baseline_kw, ideal_kw = (
        values - np.polynomial.Polynomial.fit(log.time_s, values, 1)(log.time_s)
        for values in (log.baseline_kw, declared_kw * product.ideal(log.hz))
    )
    if np.std(baseline_kw) < BASELINE_FOLLOWS * np.std(ideal_kw):
        return False
    return bool(abs(np.corrcoef(baseline_kw, ideal_kw)[0, 1]) > 0.95)
