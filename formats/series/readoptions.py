"""The options that settle how a table or a time series is read, where the file itself does not."""

import codecs
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from aggbench.formats.settings import Table
from aggbench.formats.tomlfile import flatten


def known_zone(zone: str | None) -> str | None:
    try:
        return zone and ZoneInfo(zone).key
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{zone!r} is no time zone; write one such as Europe/Copenhagen or UTC") from None


def _conditions(given: Any) -> Any:
    """Return a list of COLUMN=VALUE, which may be written as a table or as one text too."""
    if isinstance(given, dict):
        return [f"{column}={value}" for column, value in flatten(given)]
    conditions = [given] if isinstance(given, str) else given
    if not isinstance(conditions, list | tuple):
        return conditions  # for pydantic to refuse
    for condition in conditions:
        if not isinstance(condition, str) or "=" not in condition.strip()[1:]:
            raise ValueError(f"{condition!r:.60} names no rows; write COLUMN=VALUE, such as Name=EAST")
    return list(conditions)


class ReadOptions(Table):
    """Each is found from the file unless it is given."""

    date_order: Literal["dmy", "mdy", "ymd", "ydm"] | None = None
    """The order of day, month and year, for dates such as 03/04/2025."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for numbers such as 1,234."""
    zone: Annotated[str | None, AfterValidator(known_zone)] = None
    """The time zone of times that state none, such as "Europe/Copenhagen" or "UTC"."""
    sheet: str | int | None = None
    """A workbook's sheet, or a file in a zip archive, by name or by number from 1."""
    time_column: str | int | None = None
    """The column that holds the time, by name or by number from 1."""
    header_line: int | None = Field(None, ge=0)
    """The line that names the columns, or 0 if none does."""
    delimiter: str | None = Field(None, pattern=r"^([,;|\t ]|tab|space)$")
    """What separates the columns: ",", ";", "|", "tab" or "space"."""
    encoding: str | None = None
    """The text's encoding, such as "cp1250", if it is none of UTF-8, UTF-16 and Windows-1252."""
    missing: list[str | float] = Field(default_factory=list)
    """Further marks for a missing value, such as [-999, "bad"]."""
    repeated: Literal["first", "last", "mean"] | None = None
    """Which value counts where rows have the same time and different values."""
    where: Annotated[list[str], BeforeValidator(_conditions)] = Field(default_factory=list)
    """Which rows, in a file of several series, such as { Name = "EAST" } or ["Name=EAST"]. A value may end in *."""
    stamps: Literal["start", "end"] | None = None
    """Which end of its interval a time names."""
    energy: Literal["step", "total"] | None = None
    """Whether energy is that of each row, or a running register."""
    unit: str | None = Field(None, min_length=1)
    """The column's unit, over what the file seems to say."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            if encoding is not None:
                b"text".decode(codecs.lookup(encoding).name, errors="replace")
        except (LookupError, ValueError):
            raise ValueError(f"{encoding!r} is no text encoding; write one such as utf-8 or cp1250") from None
        return encoding


def cure(option: str, *values: str) -> str:
    """Name an option as both the command line and a TOML file spell it."""
    choice = f" to {' or '.join(values)}" if values else ""
    return f"set read.{option} (or --{option.replace('_', '-')}){choice}"
