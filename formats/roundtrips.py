"""Measured round trips: the output of `ping` on Linux, macOS, BusyBox or Windows, or a time series.

- `ping` of Linux, macOS or BusyBox: a number without an answer is a loss. The time between pings comes from the stamps
  of `-D`, which must not jump, or from Linux's summary. Failing those it is `trace_step_s`, or 1 s with a warning.
- `ping` of Windows, in any language: each line is a ping, 1 s or `trace_step_s` after the last. A timeout is a loss
  of 5 s.
- A time series: an empty cell is a loss, but a missing row is not. A few missing rows give a warning, and a long hole
  is refused.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aggbench.formats.errors import InputError, NoSeries, SeveralColumns
from aggbench.formats.files import check_file, decode
from aggbench.formats.series.reader import read_series
from aggbench.formats.series.readoptions import ReadOptions, cure

MAX_MB, MAX_PINGS, MAX_TRIP_MS = 200, 5_000_000, 7_200_000
MAX_BRIDGED_STEPS = 3.5
WINDOWS_TIMEOUT_S = 5.0  # it waits four seconds for the answer, and then one more
WRAP = 65536
MAX_DRIFT_S = 2.0  # of a ping from the even pace of the others, besides a step

_SEQ = re.compile(r"\b(?:icmp_[sr]eq|seq)[= ](\d+)")
_TRIP = re.compile(r"[=<] ?(\d+(?:[.,]\d+)?) ?(?:ms|мс|[^\s\d=]{1,4}(?= TTL=))", re.IGNORECASE)
_STAMP = re.compile(r"\s*\[(\d+[.,]\d+)\]")
_HEADER = re.compile(r"\bPING6?[ (]")
_FROM_ONE = re.compile(r"\d\(\d+\) |\) \d+ \w")  # Linux's header, in any language; the others count from 0
_SUMMARY = re.compile(r"\b(\d+) [^\d,]+, \d+ [^\d,]+, .*%[^\d,]*(?:, [^\d,]+ (\d+) ?ms)?")
# A time of day that a script has put in front.
_CLOCK = re.compile(r"(?<![\w:])(?:[\d-]+T)?\d\d?:\d\d:\d\d(?:\+\d\d:\d\d)?Z?(?![\w:])")
_PROMPT = re.compile(r"(PS )?[A-Za-z]:\\.*>")
_WINDOWS_REPLY = re.compile(r"[=<] ?\d+ ?\S+ TTL=\d+|: ?\w+ ?[=<] ?\d+ ?ms\s*$")
_ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d+|[0-9a-f]*:[0-9a-f]*:[0-9a-f:]+")


@dataclass(frozen=True)
class RoundTrips:
    """Each holds from its time until the next, and the last until `length_s`."""

    seconds: np.ndarray
    trips_ms: np.ndarray  # NaN where there was no answer
    length_s: float
    doubts: tuple[str, ...] = ()


def read_round_trips(
    path: Path, column: str | int | None = None, options: ReadOptions | None = None, step_s: float | None = None
) -> RoundTrips:
    """`step_s` is the time from one ping to the next, over what the file says."""
    check_file(path, MAX_MB)
    lines = decode(path.read_bytes()).splitlines()
    if any(_SEQ.search(line) for line in lines[:200]):
        trips = _numbered(path, lines, step_s)
    elif any(_WINDOWS_REPLY.search(line) for line in lines):
        trips = _windows(path, lines, step_s or 1.0)
    elif any(_HEADER.search(line) or line.startswith("Pinging ") for line in lines[:20]):
        raise InputError(path, "is ping's output, and shows no answer; measure a link that works, without -q or -f")
    else:
        trips = _series(path, column, options)
    if np.isnan(trips.trips_ms).all():
        raise InputError(path, "has no answer at all; measure a link that works, or set loss = 1")
    if (longest_ms := np.nanmax(trips.trips_ms)) > MAX_TRIP_MS:
        raise InputError(path, f"has a round trip of {longest_ms / 1000:g} s, over the limit of 2 h; check its unit")
    return trips


def _numbered(path: Path, lines: list[str], step_s: float | None) -> RoundTrips:
    """A ping is lost if no line gives its round trip. Answers may come late, twice or out of order."""
    trips: dict[int, float] = {}
    sent_s: dict[int, float] = {}
    first = last = total = summary_ms = None
    for place, line in enumerate(lines, 1):
        if last is not None and _HEADER.search(line):
            raise InputError(path, f"line {place}: a second ping begins; keep one measurement in a file")
        if "%" in line and (summary := _SUMMARY.search(line)):
            total, summary_ms = int(summary[1]), summary[2]
        if not (seq := _SEQ.search(line)):
            continue
        number = int(seq[1]) if last is None else int(seq[1]) + WRAP * round((last - int(seq[1])) / WRAP)
        first, last = min(number, number if first is None else first), max(number, last or 0)
        if (trip := _TRIP.search(line, seq.end())) and number not in trips:
            trips[number] = _number(trip[1])
            if stamp := _STAMP.match(line):
                sent_s[number] = _number(stamp[1]) - trips[number] / 1000
        elif trip and "DUP" not in line:
            raise InputError(path, f"line {place}: ping {seq[1]} is answered again; keep one measurement in a file")
    assert first is not None and last is not None
    if header := next((line for line in lines[:20] if _HEADER.search(line)), None):  # so none is cut off at the start
        first = min(first, 1 if _FROM_ONE.search(header) else 0)
        last = max(last, first + (total or 0) - 2)  # the very last may only have been on its way when ping was stopped
    if last - first >= MAX_PINGS:
        raise InputError(path, f"has over {MAX_PINGS:,} pings, which is the limit; keep a part")
    doubts: tuple[str, ...] = ()
    if step_s is None and len(sent_s) > 1:
        step_s = _stamped_step_s(path, sent_s)
    elif step_s is None and summary_ms and total and total > 1:
        step_s = int(summary_ms) / 1000 / (total - 1)
    elif step_s is None:
        step_s, doubts = 1.0, ("its pings are taken to be a second apart; if they were not, set trace_step_s",)
    if step_s < 0.001:
        raise InputError(path, "has pings under a millisecond apart; measure more slowly, or set trace_step_s")
    trips_ms = np.array([trips.get(number, np.nan) for number in range(first, last + 1)])
    return RoundTrips(np.arange(len(trips_ms)) * step_s, trips_ms, len(trips_ms) * step_s, doubts)


def _stamped_step_s(path: Path, sent_s: dict[int, float]) -> float:
    """A pause, as when a laptop sleeps, would stretch the whole trace."""
    numbers, times_s = np.array(sorted(sent_s.items())).T
    steps_s = np.diff(times_s) / np.diff(numbers)
    usual_s = np.sort(steps_s)[(len(steps_s) - 1) // 2]
    if (odd := np.abs(steps_s - usual_s) > MAX_DRIFT_S + abs(usual_s)).any():
        at = odd.argmax()
        jump = f"its stamps jump by {times_s[at + 1] - times_s[at]:.0f} s after ping {numbers[at] % WRAP:.0f}"
        raise InputError(path, f"{jump}; keep the part before or after that, or set trace_step_s to ignore them")
    return float((times_s[-1] - times_s[0]) / (numbers[-1] - numbers[0]))


def _windows(path: Path, lines: list[str], step_s: float) -> RoundTrips:
    """Windows numbers no ping, and speaks many languages. So each line between its header and summary is one ping."""
    replies = [place for place, line in enumerate(lines) if _WINDOWS_REPLY.search(line)]
    ends = [place for place, line in enumerate(lines) if line.rstrip().endswith(":")]  # the header and the summary do
    start = replies[0]  # with no header, a failure is told from a title by being a sentence
    while start and lines[start - 1].rstrip().endswith("."):
        start -= 1
    start = max((place + 1 for place in ends if place < replies[0]), default=start)
    end = min((place for place in ends if place > replies[0]), default=len(lines))
    if replies[-1] > end:
        raise InputError(path, f"line {end + 1}: the pings end, and more follow; keep one measurement in a file")
    trips_ms, lengths_s = [], []
    for line in (_CLOCK.split(line)[-1].strip() for line in lines[start:end]):
        if _is_a_ping(line):
            trip = _TRIP.findall(line) if _WINDOWS_REPLY.search(line) else None
            trips_ms.append(_number(trip[-1]) if trip else np.nan)
            lengths_s.append(step_s if trip or _ADDRESS.search(line) else max(step_s, WINDOWS_TIMEOUT_S))
    return RoundTrips(np.cumsum([0.0, *lengths_s[:-1]]), np.array(trips_ms), sum(lengths_s))


def _is_a_ping(line: str) -> bool:
    """What is left of a stamp, such as `PM -`, is none."""
    return bool(re.search(r"[^\W\d]{3}", line)) and line != "Control-C" and not _PROMPT.match(line)


def _series(path: Path, column: str | int | None, options: ReadOptions | None) -> RoundTrips:
    try:
        series = read_series(path, column, options=options)
    except SeveralColumns as error:
        raise InputError(path, f"has several columns; set trace_column to one of {error.names}") from None
    except NoSeries:
        raise InputError(
            path, "is neither ping's output nor a table of times and round trips; give one of them"
        ) from None
    if series.unit is None:
        raise InputError(path, f"{series.column} states no unit; {cure('unit', 'ms', 's')}")
    seconds, trips_ms = series.seconds, series.to("ms").values.to_numpy(float)
    if len(seconds) < 2:
        raise InputError(path, "has only one row; for a delay that never changes, set latency_ms")
    if (odd := (trips_ms < 0) | ((trips_ms == 0) & (np.nanmedian(trips_ms) > 5))).any():
        value = f"{series.values.iloc[odd.argmax()]:g}"
        said = f"{series.column} is {value} at {series.time(int(odd.argmax()))}, which is no round trip"
        raise InputError(path, f"{said}; if it marks a lost one, {cure('missing', f'[{value}]')}")
    doubts, gaps_s = tuple(series.doubts), np.diff(seconds)
    if zeros := int((trips_ms == 0).sum()):
        doubts += (f"{zeros} of its round trips are 0 ms; if that marks a lost one, {cure('missing', '[0]')}",)
    usual_s, answered = np.median(gaps_s), ~np.isnan(trips_ms[:-1])
    holes, skips = answered & (gaps_s > MAX_BRIDGED_STEPS * usual_s), answered & (gaps_s > 1.75 * usual_s)
    if holes.any() and np.mean(np.abs(gaps_s - usual_s) < 0.5 * usual_s) > 0.5:
        between = f"has no rows between {series.time(int(holes.argmax()))} and {series.time(int(holes.argmax()) + 1)}"
        raise InputError(path, f"{between}; add a row with an empty cell if the link was down, or else a value")
    if skips.any():
        first = f"rows seem to be missing in {skips.sum()} places, first after {series.time(int(skips.argmax()))}"
        doubts += (f"{first}, and the link is taken to work there; give a lost ping a row with an empty cell",)
    return RoundTrips(seconds, trips_ms, seconds[-1] + series.step_s, doubts)


def _number(text: str) -> float:
    return float(text.replace(",", "."))
