"""A contract: its services, the columns that they are judged on, and their limits."""

import re
from collections.abc import Mapping
from datetime import date, datetime, time
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from aggbench.formats.errors import Problems
from aggbench.formats.series.readoptions import ReadOptions, known_zone
from aggbench.formats.settings import Table, validate
from aggbench.verification.pjm import PASS_MARK

DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
MAX_SECONDS = 3e9
Amount = Annotated[float, Field(ge=0)]
Seconds = Annotated[float, Field(ge=0, le=MAX_SECONDS)]
Share = Annotated[float, Field(ge=0, le=1)]


class Signal(Table):
    """A column or a constant. A bare name or number in a contract is short for one of these."""

    column: str | int | None = None
    """The column's name, or its number from 1."""
    value: float | None = Field(None, ge=-1e100, le=1e100)
    """Or a constant."""
    file: str | None = None
    """Another file, relative to the contract."""
    unit: str | None = None
    """The column's unit, over what the file says."""
    scale: float = Field(1.0, ge=-1e12, le=1e12)
    """A factor, such as -1 for the other sign. A `baseline` in the meter's sign needs it too."""
    shift_s: float = Field(0.0, ge=-1e8, le=1e8)
    """Added to its times, for a clock that was off."""
    align: Literal["hold", "linear", "mean"] = "hold"
    """How it is brought to the times of `measured`. With `hold` its latest value counts, and `linear` interpolates.
    `mean` averages it over each measured step, which suits a meter that reports means against a faster signal."""
    max_gap_s: float | None = Field(None, gt=0, allow_inf_nan=True)
    """The longest step between rows that is no gap. `inf` suits a log that holds only changes."""
    read: ReadOptions | None = None
    """How to read its file. With no `file`, this is laid over the contract's `read`."""


def _column(given: Any) -> Any:
    if isinstance(given, bool) or not isinstance(given, str | int | dict):
        raise ValueError(f"should be a column's name in quotes, or its number, not {given!r:.60}")
    return given if isinstance(given, dict) else {"column": given}


def _column_or_constant(given: Any) -> Any:
    return {"value": given} if isinstance(given, int | float) else _column(given)


def _moment(given: Any) -> Any:
    """Return seconds, a time of day or a timestamp, whether or not TOML's quotes are round it."""
    if isinstance(given, str):
        clock = re.fullmatch(r"(\d\d?)(:\d\d(?::\d\d)?)", given.strip())
        try:
            if clock:
                return (
                    time(0) if clock[0] in ("24:00", "24:00:00") else time.fromisoformat(clock[1].zfill(2) + clock[2])
                )
            given = datetime.fromisoformat(given.strip())
        except ValueError:
            raise ValueError(f'{given!r:.60} is no time; write "16:30", "2025-05-01 16:30" or seconds') from None
    if isinstance(given, date):
        if not 1700 <= given.year <= 2200:
            raise ValueError(f"{given} is not between the years 1700 and 2200")
        return given if isinstance(given, datetime) else datetime.combine(given, time())
    return given


def _day(given: Any) -> Any:
    return given[:3].lower() if isinstance(given, str) else given


Column = Annotated[Signal, BeforeValidator(_column)]
Quantity = Annotated[Signal, BeforeValidator(_column_or_constant)]
Moment = Annotated[Seconds | datetime | time, BeforeValidator(_moment)]
Day = Annotated[Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"], BeforeValidator(_day)]


class Period(Table):
    """From `start` up to `end`. Times of day come back daily, or on `days`."""

    start: Moment | None = None
    end: Moment | None = None
    days: list[Day] | None = Field(None, min_length=1)

    @property
    def daily(self) -> bool:
        return self.days is not None or isinstance(self.start, time) or isinstance(self.end, time)

    @model_validator(mode="after")
    def _one_kind(self) -> "Period":
        if self.daily and not all(isinstance(edge, time | None) for edge in (self.start, self.end)):
            raise ValueError('comes back daily, so start and end must both be times of day, such as "16:30"')
        return self


class Service(Table):
    """`KEYS` says which of these each kind takes."""

    kind: Literal["tracking", "band", "cap", "fcr", "powermax", "pjm"]
    """`tracking`, `band`, `cap`, `powermax`, `fcr` or `pjm`."""
    measured: Column
    """The column that is judged."""
    baseline: Quantity | None = None
    """Taken off the measurement first, such as a schedule."""
    unit: str | None = None
    """The unit of the contract's numbers and of the results, to which columns are converted. By default that of
    `measured`, except that `fcr` and `powermax` turn energy into power."""
    due: list[Period] | None = Field(None, min_length=1)
    """The periods in which the service counts, each with `start`, `end` and optionally `days`. By default, always."""
    active: Column | None = None
    """A column. The service is due only where it is not 0."""
    excused: list[Period] = Field(default_factory=list)
    """Periods in which the service does not count."""
    min_coverage: Share = 0.0
    """The least share of the due time that must have data."""

    reference: Quantity | None = None
    """`tracking` and `pjm`: what is to be followed."""
    low: Quantity | None = None
    """`band`: its lower edge."""
    high: Quantity | None = None
    """`band`: its upper edge."""
    max: Quantity | None = None
    """`cap` and `powermax`: the upper limit."""
    min: Quantity | None = None
    """`cap`: the lower limit."""
    tolerance: Quantity | None = None
    """How far from the ideal is acceptable, on both sides."""
    tolerance_above: Quantity | None = None
    """The same for one side."""
    tolerance_below: Quantity | None = None
    """The same for one side."""
    tolerance_share: Amount | None = Field(None, le=100)
    """The same as a share of the ideal, or for `fcr` of the bid. With both, the larger counts. For `fcr` and
    `powermax` it is 0.01 by default."""
    response_s: Amount | None = Field(None, le=86400)
    """`tracking`: any reference of the last so many seconds is acceptable too. `fcr`: the time for the full response,
    30 by default."""
    dead_start_s: Seconds | None = None
    """The time at the start of an activation in which nothing is due. For `powermax`, 900 by default."""
    dead_end_s: Seconds | None = None
    """The same at its end. For `powermax`, 300 by default."""

    frequency: Column | None = None
    """`fcr`: the column of the frequency."""
    bid: Quantity | None = None
    """`fcr`: the reserve that was sold."""
    nominal_hz: float = Field(50.0, gt=0, le=1000)
    """`fcr`: the frequency at which nothing is due."""
    dead_band_hz: Amount = 0.02
    """`fcr`: the deviation up to which nothing is due."""
    full_hz: float = Field(0.2, ge=1e-6)
    """`fcr`: the deviation at which the whole bid is due."""

    score_weights: list[Share] = Field([1 / 3] * 3, min_length=3, max_length=3)
    """`pjm`: the weights of the score's three parts."""
    min_score: Share = PASS_MARK
    """`pjm`: the score that each hour must reach."""

    max_eta: Amount | None = None
    """The limit for the index of that name."""
    max_epsilon: Amount | None = None
    """The limit for the index of that name."""
    max_ndc: int | None = Field(None, ge=0)
    """The limit for the index of that name."""
    max_rms_error: Amount | None = None
    """The limit for the index of that name."""
    max_response_time_s: Amount | None = None
    """The limit for the index of that name."""
    max_response_spread_s: Amount | None = None
    """The limit for the index of that name."""
    min_slope: float | None = None
    """The limit for the index of that name."""
    min_correlation: float | None = Field(None, ge=-1, le=1)
    """The limit for the index of that name."""

    weight: Share | None = None
    """Its part in the totals. The weights of each side sum to 1, and are equal if none is given."""
    beneficiary: Literal["grid", "owner"] = "grid"
    """The side in whose totals it counts: `grid` or `owner`."""

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, given: Any) -> Any:
        """Kinds may be written in capitals, and a signal to score against is never a constant."""
        if isinstance(given, dict) and isinstance(given.get("kind"), str):
            given = given | {"kind": given["kind"].strip().lower()}
            if given["kind"] == "pjm" and type(given.get("reference")) is int:
                given["reference"] = {"column": given["reference"]}
        return given

    def signals(self) -> dict[str, Signal]:
        return {key: value for key, value in self if isinstance(value, Signal)}


class Contract(Table):
    services: dict[str, Service] = Field(min_length=1, max_length=1000)
    zone: Annotated[str | None, AfterValidator(known_zone)] = None
    """The time zone of the contract's own times. By default, that of the data."""
    grid_share: Share | None = None
    """The weight of the grid's side against the owners' in the totals. By default 0.5."""
    read: ReadOptions = ReadOptions()

    def weights(self) -> dict[str, float]:
        """Return each service's share of the total. PJM's score has no eta, and so no share."""
        groups = _groups(self)
        given = {name: weight for group in groups.values() for name, weight in group.items() if weight is not None}
        if self.grid_share is None and len(given) == sum(map(len, groups.values())) and _is_one(sum(given.values())):
            return given
        grid_share = 0.5 if self.grid_share is None else self.grid_share
        shares = {"grid": grid_share, "owner": 1 - grid_share} if len(groups) > 1 else dict.fromkeys(groups, 1.0)
        return {
            name: shares[side] * given.get(name, 1 / len(group)) for side, group in groups.items() for name in group
        }


_ALWAYS = ("kind", "measured", "baseline", "unit", "due", "active", "excused", "min_coverage")
_INDEXED = ("max_eta", "max_epsilon", "max_ndc", "max_rms_error", "weight", "beneficiary", "dead_start_s", "dead_end_s")
_TOLERANCES = ("tolerance", "tolerance_above", "tolerance_below", "tolerance_share")
_FOLLOWING = ("response_s", "max_response_time_s", "max_response_spread_s", "min_slope", "min_correlation")
# For each kind: the keys that it needs, and those that it may have.
KEYS = {
    "tracking": (("reference",), (*_INDEXED, *_TOLERANCES, *_FOLLOWING)),
    "band": (("low", "high"), (*_INDEXED, *_TOLERANCES)),
    "cap": ((), ("max", "min", *_INDEXED, *_TOLERANCES)),
    "powermax": (("max",), (*_INDEXED, *_TOLERANCES)),
    "fcr": (("frequency", "bid"), ("nominal_hz", "dead_band_hz", "full_hz", "tolerance_share", *_INDEXED, *_FOLLOWING)),
    "pjm": (("reference",), ("score_weights", "min_score")),
}


def check_contract(data: Mapping[str, Any], source: object) -> Contract:
    """Return the contract, or raise InputError with all that is wrong with it."""
    problems = Problems(source)
    contract = validate(Contract, data, problems)
    all_read = not problems
    for name, service in contract.services.items():
        for key, text in _service_problems(service, set(data["services"][name])):
            problems.add(f"services.{name}.{key}", text)
    if all_read:
        _check_weights(contract, problems)
    problems.raise_any()
    return contract


def _service_problems(service: Service, written: set[str]) -> list[tuple[str, str]]:
    needed, optional = KEYS[service.kind]
    found = [
        (key, f"is missing, and {service.kind} needs it; add it, or give it with --set")
        for key in needed
        if key not in written
    ]
    for key in sorted(service.model_fields_set - {*_ALWAYS, *needed, *optional}):
        kinds = " or ".join(kind for kind, keys in KEYS.items() if key in keys[0] + keys[1])
        found.append((key, f"is a key of {kinds}, and this service is {service.kind}; remove it, or change the kind"))
    if service.kind == "cap" and not written & {"max", "min"}:
        found.append(("max", "is missing; a cap needs max or min"))
    signals = service.signals()
    constants = {key: signal.value for key, signal in signals.items() if signal.value is not None}
    for key, signal in signals.items():
        if signal.value is not None and (
            key in ("measured", "frequency", "active") or len(signal.model_fields_set) > 1
        ):
            found.append((key, "has a value, where a column is needed or named; remove the value"))
        elif key in constants and key.startswith(("tolerance", "bid")) and constants[key] < 0:
            found.append((key, f"is {signal.value:g}; give it as a size, without a sign"))
        elif key.startswith("tolerance") and 0 < constants.get(key, 0) < 1e-30:
            found.append((key, "is too small to divide by; write 0 for none"))
    for low, high in (("low", "high"), ("min", "max")):
        if constants.get(low, -1e300) > constants.get(high, 1e300):
            found.append((low, f"{constants[low]:g} is above {high} ({constants[high]:g}); swap them"))
    if service.dead_band_hz >= service.full_hz:
        found.append(("dead_band_hz", f"is not below full_hz ({service.full_hz:g}); both are in Hz, so 20 mHz is 0.02"))
    if service.kind == "fcr" and (service.response_s or 0) > 900:
        found.append(("response_s", "is over the limit for FCR, 900 s; use a tracking service for slower reserves"))
    if not _is_one(sum(service.score_weights)):
        found.append(("score_weights", f"sum to {sum(service.score_weights):g}; make them sum to 1"))
    return found


def _groups(contract: Contract) -> dict[str, dict[str, float | None]]:
    groups: dict[str, dict[str, float | None]] = {}
    for name, service in contract.services.items():
        if service.kind != "pjm":
            groups.setdefault(service.beneficiary, {})[name] = service.weight
    return groups


def _check_weights(contract: Contract, problems: Problems) -> None:
    groups = _groups(contract)
    weights = [weight for group in groups.values() for weight in group.values()]
    if contract.grid_share is None and None not in weights and _is_one(sum(filter(None, weights))):
        return
    for side, group in groups.items():
        given = [weight for weight in group.values() if weight is not None]
        if given and len(given) < len(group):
            without = ", ".join(name for name, weight in group.items() if weight is None)
            problems.add("weight", f"is missing for {without}; give the weights of all services to the {side}, or none")
        elif given and not _is_one(sum(given)):
            listed = ", ".join(f"{name} {weight:g}" for name, weight in group.items())
            problems.add("weight", f"the weights of services to the {side} ({listed}) sum to {sum(given):g}, not to 1")


def _is_one(total: float) -> bool:
    return abs(total - 1) <= 1e-6
