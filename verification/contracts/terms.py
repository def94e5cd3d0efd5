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
    value: float | None = Field(None, ge=-1e100, le=1e100)
    file: str | None = None
    unit: str | None = None
    scale: float = Field(1.0, ge=-1e12, le=1e12)
    shift_s: float = Field(0.0, ge=-1e8, le=1e8)
    align: Literal["hold", "linear", "mean"] = "hold"
    max_gap_s: float | None = Field(None, gt=0, allow_inf_nan=True)
    read: ReadOptions | None = None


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
    """`KEYS` says which of these each kind takes, and docs/verification.md what they mean."""

    kind: Literal["tracking", "band", "cap", "fcr", "powermax", "pjm"]
    measured: Column
    baseline: Quantity | None = None
    unit: str | None = None
    due: list[Period] | None = Field(None, min_length=1)
    active: Column | None = None
    excused: list[Period] = Field(default_factory=list)
    min_coverage: Share = 0.0

    reference: Quantity | None = None
    low: Quantity | None = None
    high: Quantity | None = None
    max: Quantity | None = None
    min: Quantity | None = None
    tolerance: Quantity | None = None
    tolerance_above: Quantity | None = None
    tolerance_below: Quantity | None = None
    tolerance_share: Amount | None = Field(None, le=100)
    response_s: Amount | None = Field(None, le=86400)
    dead_start_s: Seconds | None = None
    dead_end_s: Seconds | None = None

    frequency: Column | None = None
    bid: Quantity | None = None
    nominal_hz: float = Field(50.0, gt=0, le=1000)
    dead_band_hz: Amount = 0.02
    full_hz: float = Field(0.2, ge=1e-6)

    score_weights: list[Share] = Field([1 / 3] * 3, min_length=3, max_length=3)
    min_score: Share = PASS_MARK

    max_eta: Amount | None = None
    max_epsilon: Amount | None = None
    max_ndc: int | None = Field(None, ge=0)
    max_rms_error: Amount | None = None
    max_response_time_s: Amount | None = None
    max_response_spread_s: Amount | None = None
    min_slope: float | None = None
    min_correlation: float | None = Field(None, ge=-1, le=1)

    weight: Share | None = None
    beneficiary: Literal["grid", "owner"] = "grid"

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
    grid_share: Share | None = None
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
