"""Time zones named in a header, and local times through both clock changes.

A file's zone comes from the first of these that gives one:

- the times themselves: `Z`, `+02:00`, `CET`;
- a column of offsets or zones, unless the time column's name has a zone;
- the option `zone`;
- the time column's name, as in `Time (CET/CEST)`;
- a line above the header, such as `Time zone: UTC`.

In the hour that autumn repeats, summer time is told from winter time by `2A` and `2B`, or else by the rows' order. An
empty row in the hour that spring skips is dropped. Times with no zone that skip or repeat the hour of a clock change in
Europe, North America or south-east Australia are read with that change, and a warning says so.
"""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

HOUR = 3600 * 10**9
OFFSETS_H = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("BST", "WEST", "CET", "MEZ"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    **{"EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_WITH_SUMMER_TIME = {
    r"CES?T|MES?Z": "Europe/Berlin",
    r"EES?T": "Europe/Helsinki",
    r"WET|BST": "Europe/London",
    r"EPT|EST/EDT": "America/New_York",
    r"CPT|CST/CDT": "America/Chicago",
    r"MPT|MST/MDT": "America/Denver",
    r"PPT|PST/PDT": "America/Los_Angeles",
}
# Each changes its clocks at another local hour or on other days, so a file's repeated hour tells them apart.
_CLOCK_RULES = ("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney")


def named_zones(header: str) -> list[tzinfo]:
    """Return what a time column's name may mean, likeliest first: `CET` is written with and without summer time."""
    for name in re.findall(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", header):
        try:
            return [ZoneInfo(name)]
        except (KeyError, ValueError, OSError):
            continue
    text = re.sub(r"(?<=[a-z])(?=UTC|GMT)|(?<=UTC|GMT)(?=[A-Z][a-z])|_", " ", header).upper()
    if found := re.search(r"\b(?:UTC|GMT) ?([-+])([01]?\d)(?::?([0-5]\d))?\b", text):
        return [timezone(int(found[1] + "1") * timedelta(hours=int(found[2]), minutes=int(found[3] or 0)))]
    zones: list[tzinfo] = [
        ZoneInfo(key) for words, key in _WITH_SUMMER_TIME.items() if re.search(rf"\b({words})\b", text)
    ]
    words = [word for word in re.findall(r"\b[A-Z]{3,4}\b", text) if word in OFFSETS_H and word != "WEST"]
    return zones[:1] + [timezone(timedelta(hours=OFFSETS_H[w])) if OFFSETS_H[w] else UTC for w in words[:1]]


def localize(local_ns: np.ndarray, zone: tzinfo) -> pd.DatetimeIndex:
    """Return local times in their zone, with NaT in the hour that spring skips.

    In the hour that autumn repeats, the rows' order tells summer time from winter time.
    """
    if len(local_ns) > 1 and local_ns[0] > local_ns[-1]:
        return localize(local_ns[::-1], zone)[::-1]
    naive = pd.DatetimeIndex(local_ns.view("M8[ns]"))
    times = naive.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    unclear = np.flatnonzero(times.isna())
    if not len(unclear):
        return times
    summer = np.ones(len(naive), bool)
    for rows in pd.Series(unclear).groupby(local_ns[unclear] // (24 * HOUR)).groups.values():
        own = unclear[rows]
        back = np.flatnonzero(np.diff(local_ns[own]) < 0)
        summer[own] = np.arange(len(own)) <= back[0] if len(back) == 1 else ~naive[own].duplicated()
    return naive.tz_localize(zone, ambiguous=summer, nonexistent="NaT")


def clock_rule(local_ns: np.ndarray) -> ZoneInfo | None:
    """Return a zone whose clock change explains an hour that these times repeat or skip, and all their steps there."""
    steps = np.diff(local_ns)
    if len(steps) < 3 or (steps == steps[0]).all():
        return None
    ordered = np.sort(local_ns)
    steps = np.diff(ordered)
    usual = np.median(steps[steps > 0]) if steps.any() else 2 * HOUR
    skips = ordered[:-1][(steps > HOUR) & (steps <= HOUR + 1.5 * usual)]
    backwards = np.flatnonzero(np.diff(local_ns) * np.sign(local_ns[-1] - local_ns[0]) < 0)
    days = np.unique(np.concatenate([skips, ordered[1:][steps == 0], local_ns[backwards]]) // (24 * HOUR))
    sundays = days[(days % 7 == 3) | (days % 7 == 2)]  # or the night before
    near = local_ns[np.isin(local_ns // (24 * HOUR), [*sundays, *(sundays + 1)])] if len(sundays) else local_ns[:0]
    if usual > HOUR or len(near) < 3:
        return None

    def unevenness(times_ns: np.ndarray) -> int:
        return int(np.count_nonzero(np.abs(np.diff(np.sort(times_ns)) - usual) > 0.4 * usual))

    best, least = None, unevenness(near)
    for zone in map(ZoneInfo, _CLOCK_RULES):
        times = localize(near, zone)
        if not times.hasnans and (count := unevenness(times.asi8)) < least:
            best, least = zone, count
    return best
