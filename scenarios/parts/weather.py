"""The weather: constant, a plain day, seeded days, or the user's file."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field

from aggbench.controllers.base import DAY_S
from aggbench.formats.errors import InputError, Problems
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.daily import wander
from aggbench.scenarios.parts.profiles import covering, read_column
from aggbench.scenarios.parts.values import Share, Start
from aggbench.simulators.ders.weather import Weather
from aggbench.simulators.streams import stream

if TYPE_CHECKING:
    from aggbench.scenarios.parts.settings import RunSettings

USUAL_COVER = 0.25
WARMEST_H = 15
MOST_SUN, MOST_C = 2.0, 60.0  # a value beyond these is in another unit


class WeatherSettings(Table):
    outdoor_c: float = Field(5, ge=-60, le=60)
    """The outdoor temperature, for heating."""
    sun: float = Field(0.5, ge=0, le=1.5)
    """The irradiance in kW/m2, for PV and heating."""
    file: str | None = Field(None, examples=["weather.csv"])
    """Recorded weather, interpolated between rows. What it has no named column for stays as set here."""
    outdoor_column: str | int | None = Field(None, examples=["T2m"])
    """Its column of the outdoor temperature, by name or by number from 1. In C, unless its header says K or F."""
    sun_column: str | int | None = Field(None, examples=["G(i)"])
    """Its column of the irradiance."""
    sun_unit: Literal["W/m2", "kW/m2"] | None = Field(None, examples=["W/m2"])
    """That column's unit, if its header does not say: `W/m2` or `kW/m2`."""
    start: Start = Field(None, examples=["2025-05-01 00:00"])
    """The time of the file's row at which the run starts. By default, its first row."""
    read: ReadOptions = ReadOptions()


class DaysSettings(WeatherSettings):
    outdoor_c: float = Field(9, ge=-60, le=60)
    """The mean outdoor temperature."""
    swing_c: float = Field(4, ge=0, le=30)
    """How far it rises above that at 15:00, and falls below at 03:00."""
    sun: float = Field(0.9, ge=0, le=1.5)
    """The irradiance under a clear sky at noon, in kW/m2."""
    daylight_h: float = Field(14, ge=1, le=24)
    """The time from sunrise to sunset."""
    clouds: Share = 0.6
    """The share of the sun that the thickest clouds take."""


def plain_day(mean_c: float, swing_c: float, daylight_h: float, hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a sine of temperature, and the height of the sun: half a sine around noon, from 0 to 1."""
    from_noon = abs(hours - 12) / daylight_h
    height = np.where(from_noon < 0.5, np.cos(np.pi * from_noon), 0.0)
    return mean_c + swing_c * np.cos((hours - WARMEST_H) * np.pi / 12), height


def seeded_days(settings: DaysSettings, seed: int, steps: int, step_s: float) -> Weather:
    """Return the weather of each step, from midnight on. A shorter run sees the start of a longer one's."""
    fronts, gusts, warmth = (
        wander(stream(seed, "weather", purpose), steps, correlation_s / step_s)
        for purpose, correlation_s in (("fronts", 6 * 3600), ("clouds", 600), ("warmth", DAY_S))
    )
    cover = np.clip(USUAL_COVER + 0.35 * fronts + 0.25 * gusts, 0, 1)
    outdoor_c, sun = _under_clouds(settings, (np.arange(steps) + 0.5) * step_s, cover)
    return Weather((outdoor_c + warmth).tolist(), sun.tolist()).timed(step_s)


def expected_sun(settings: DaysSettings, weather: Weather, time_s: np.ndarray) -> np.ndarray:
    """Return a forecast that knows the season, and not the day's clouds: of a file, its mean day."""
    if settings.sun_column is None:
        return _under_clouds(settings, time_s, USUAL_COVER)[1]
    slot = np.unique(time_s % DAY_S, return_inverse=True)[1]
    return (np.bincount(slot, weather.series(time_s)[1]) / np.bincount(slot))[slot]


def _under_clouds(
    settings: DaysSettings, time_s: np.ndarray, cover: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    outdoor_c, height = plain_day(settings.outdoor_c, settings.swing_c, settings.daylight_h, time_s / 3600 % 24)
    return outdoor_c, settings.sun * height.round(12) ** 1.5 * (1 - settings.clouds * cover)


def plan_weather(settings: "RunSettings", problems: Problems, built_in: Weather | None = None) -> Weather:
    """Return the study's `built_in` weather, by default a constant one, with the user's file laid over it."""
    given = settings.weather
    weather = built_in or Weather(given.outdoor_c, given.sun)
    if not given.file:
        return weather
    columns = {"C": given.outdoor_column, "kW/m2": given.sun_column}
    if all(column is None for column in columns.values()):
        cure = "set weather.outdoor_column, weather.sun_column or both; `aggbench inspect` lists its columns"
        problems.add("weather.file", f"is given, but none of its columns is named; {cure}")
    times_s, read = np.array(weather.times_s or [0.0]), {}
    for unit, column in columns.items():
        if column is not None:
            with problems.under("weather.file"):
                read[unit] = _read(given, column, unit, settings.duration_s, times_s[-1])
                times_s = np.union1d(times_s, read[unit][0])
    outdoor_c, sun = (
        np.interp(times_s, *read[unit]) if unit in read else usual
        for unit, usual in zip(columns, weather.series(times_s), strict=True)
    )
    return Weather(outdoor_c.tolist(), np.maximum(sun, 0.0).tolist(), times_s.tolist())  # sensors read below 0 at night


def _read(
    given: WeatherSettings, column: str | int, unit: str, duration_s: float, until_s: float
) -> tuple[np.ndarray, np.ndarray]:
    series = read_column(given.file or "", column, given.start, given.read)
    if unit == "kW/m2":
        stated = series.unit and series.unit.name
        if not (stated or given.sun_unit):
            raise InputError(series.path, f'{series.column} states no unit; set weather.sun_unit = "W/m2" or "kW/m2"')
        if stated and given.sun_unit not in (None, stated):
            raise InputError(series.path, f"{series.column} is in {stated} by its header; remove weather.sun_unit")
        series = series.to(given.sun_unit) if given.sun_unit else series
    times_s, values = covering(series.to(unit), duration_s, until_s=until_s)
    if abs(worst := values[abs(values).argmax()]) > (MOST_C if unit == "C" else MOST_SUN):
        raise InputError(series.path, f"{series.column} comes to {worst:g} {unit}; check the column and its unit")
    return times_s, values
