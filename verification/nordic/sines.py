"""Finding the sines in a log by its frequency alone, and fitting the response to each.

The last five periods of a sine are fitted, but three at 150 s and two at 300 s. If the log has no period before those
five or three, the first of them may be a start from rest. It is then left out of the gain and the phase.
"""

from dataclasses import dataclass, replace

import numpy as np

from aggbench.verification.indices import FloatArray
from aggbench.verification.nordic.log import Log, NotTheTest, check_rate
from aggbench.verification.nordic.rules import AMPLITUDE_HZ, PLAYED_PERIODS, Product, fitted_periods
from aggbench.verification.responsiveness import rms_error

SAME_PERIOD = 0.03
LONGEST_PERIOD_S = 330
ACCURACY_HZ = 0.01  # of the sine's middle and of its amplitude
DISTORTION_HZ = 0.007  # the RMS of what is no sine


@dataclass(frozen=True)
class Sine:
    """The settled periods of one sine. `response` is in kW for each Hz by which the frequency falls."""

    period_s: float
    log: Log
    response: complex
    fitted_kw: FloatArray
    unsettled: float  # how far the first period's response is from the last one's, in kW per Hz

    @property
    def nonlinearity(self) -> float:
        """The RMS of what the fitted sine leaves, over that sine's own."""
        own_kw = float(np.std(self.fitted_kw))
        is_sine = own_kw > 1e-9 * max(abs(self.fitted_kw).max(), 1.0)
        return rms_error(self.log.kw - self.fitted_kw) / own_kw if is_sine else np.inf

    @property
    def distortion(self) -> float:
        """The harmonics over the fitted sine. Noise counts for little here, and a bent or stepped droop in full."""
        left_kw = self.log.kw - self.fitted_kw
        harmonics = [_phasor(self.log.time_s, left_kw, self.period_s / order)[0] for order in range(2, 16)]
        return float(np.linalg.norm(harmonics) / max(np.sqrt(2) * np.std(self.fitted_kw), 1e-9))

    def delayed(self, by_s: float) -> "Sine":
        return replace(self, response=self.response * np.exp(-2j * np.pi * by_s / self.period_s))


def find_sines(log: Log, product: Product) -> tuple[list[Sine], dict[float, NotTheTest]]:
    """Return the sines in a log without gaps; and by period, what is wrong with those that cannot be used."""
    found, misses = [], {}
    for crossings_s in _even_runs(_crossings_s(log, product.centre_hz)):
        measured_s = float(np.median(crossings_s[2:] - crossings_s[:-2]))
        listed = (listed_s for listed_s in PLAYED_PERIODS if abs(measured_s / listed_s - 1) < SAME_PERIOD)
        period_s = next(listed, round(measured_s, 1))
        if period_s > LONGEST_PERIOD_S or abs(np.diff(crossings_s) / measured_s - 0.5).max() > 0.25:
            continue  # steps and ramps cross the middle too
        try:
            window = _last_periods(log, product, crossings_s, period_s, measured_s)
        except NotTheTest as miss:
            misses[period_s] = miss
            continue
        sine = _fit(window, period_s, measured_s)
        if window.time_s[0] < crossings_s[0] and fitted_periods(period_s) > 2:
            # The first period may be a start from rest, which makes a late response seem earlier.
            later = window.between(window.time_s[0] + measured_s, window.time_s[-1])
            sine = replace(sine, response=_fit(later, period_s, measured_s).response)
        found.append(sine)
    return found, misses


def _crossings_s(log: Log, centre_hz: float) -> FloatArray:
    """Return when the frequency passes the middle on its way from well above to well below it, or back."""
    off_hz = log.hz - centre_hz
    rows = np.flatnonzero(abs(off_hz) > AMPLITUDE_HZ / 2)
    turns = np.flatnonzero(np.diff(np.sign(off_hz[rows])))
    # A line through all the rows on the way is timed better than its two ends are.
    ways = [slice(rows[turn], rows[turn + 1] + 1) for turn in turns]
    return np.array([np.polyfit(off_hz[way], log.time_s[way], 1)[1] for way in ways])


def _even_runs(crossings_s: FloatArray) -> list[FloatArray]:
    """Split the crossings where the period changes. Each run is at least one period long."""
    periods_s, runs, first = crossings_s[2:] - crossings_s[:-2], [], 0
    for end in range(1, len(periods_s) + 1):
        if end == len(periods_s) or abs(periods_s[end] / np.median(periods_s[first:end]) - 1) > SAME_PERIOD:
            runs.append(crossings_s[first : end + 2])
            first = end
    return runs


def _last_periods(log: Log, product: Product, crossings_s: FloatArray, period_s: float, measured_s: float) -> Log:
    """Return the last whole periods that the rules ask for. The sine may end after its last crossing, or before."""
    needed, what = fitted_periods(period_s), f"the sine of {period_s:g} s"
    seen = log.between(crossings_s[0], crossings_s[-1])
    check_rate(seen, product.sample_s, what)
    centre_hz, swing_hz, distortion_hz = _shape(seen, measured_s)
    if max(abs(centre_hz - product.centre_hz), abs(swing_hz - AMPLITUDE_HZ)) > ACCURACY_HZ:
        given = f"{what} swings by {swing_hz:.3f} Hz about {centre_hz:.3f} Hz"
        raise NotTheTest(f"{given}, and the rules ask for {AMPLITUDE_HZ:g} Hz about {product.centre_hz:g} Hz")
    if distortion_hz > DISTORTION_HZ:
        cure = "log the applied frequency as often as the power"
        raise NotTheTest(f"the frequency in {what} is {1000 * distortion_hz:.0f} mHz (RMS) from a sine; {cure}")
    for end_s in crossings_s[-1] + measured_s * np.linspace(0.5, -1, 151):
        start_s = end_s - needed * measured_s
        if start_s >= log.time_s[0] - 0.01 * measured_s and end_s <= log.time_s[-1] + 0.01 * measured_s:
            window = log.between(start_s, end_s - 1e-3)
            if _shape(window, measured_s)[2] <= 1.05 * distortion_hz + 2e-4:
                return window
    raise NotTheTest(f"{what} has fewer than the {needed} whole periods that the rules ask for; play it for longer")


def _shape(log: Log, period_s: float) -> tuple[float, float, float]:
    phasor, fitted_hz, centre_hz = _phasor(log.time_s, log.hz, period_s)
    return centre_hz, abs(phasor), rms_error(log.hz - fitted_hz)


def _phasor(time_s: FloatArray, values: FloatArray, period_s: float) -> tuple[complex, FloatArray, float]:
    """Return the least-squares sine's complex amplitude, its values, and its middle."""
    angle = 2 * np.pi * time_s / period_s
    terms = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])
    weights = np.linalg.lstsq(terms, values, rcond=None)[0]
    return complex(weights[0], -weights[1]), terms @ weights, float(weights[2])


def _fit(log: Log, period_s: float, measured_s: float) -> Sine:
    """A drift would turn the phase, so it is taken out of the response. It still counts against linearity."""
    first_s, last_s = log.time_s[0], log.time_s[-1] - measured_s
    rise_kw = log.mean_kw(last_s, last_s + measured_s) - log.mean_kw(first_s, first_s + measured_s)
    level = replace(log, kw=log.kw - rise_kw * (log.time_s - first_s) / (last_s - first_s))

    def response(part: Log) -> complex:
        return -_phasor(part.time_s, part.kw, measured_s)[0] / _phasor(part.time_s, part.hz, measured_s)[0]

    first, last = (response(level.between(start_s, start_s + measured_s)) for start_s in (first_s, last_s))
    return Sine(period_s, log, response(level), _phasor(log.time_s, log.kw, measured_s)[1], abs(last - first))
