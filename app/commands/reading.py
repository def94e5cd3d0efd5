"""The options that settle how a data file is read, for the commands that read one."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from aggbench.formats.series.readoptions import ReadOptions

DateOrder = Annotated[str | None, typer.Option(metavar="ORDER", help="dmy, mdy, ymd or ydm, as for 03/04/2025.")]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark, for numbers like 1,234.")]
Zone = Annotated[str | None, typer.Option(metavar="NAME", help="The zone of times that state none: Europe/Oslo, UTC.")]
SheetName = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="A workbook's sheet, or a zip's file.")]
TimeColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The column of times, or its number.")]
HeaderLine = Annotated[int | None, typer.Option(metavar="N", help="The line that names the columns; 0 for none.")]
Delimiter = Annotated[str | None, typer.Option(metavar="MARK", help="Between the columns: , ; | tab or space.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The text's encoding, such as cp1250.")]
Missing = Annotated[list[str] | None, typer.Option(metavar="MARK", help="A mark for a missing value; repeatable.")]
Repeated = Annotated[str | None, typer.Option(metavar="WHICH", help="first, last or mean of rows with one time.")]
Where = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Which rows, in a file of several series; repeatable.")
]
Stamps = Annotated[str | None, typer.Option(metavar="WHICH", help="start or end: of its interval, what a time names.")]
Energy = Annotated[str | None, typer.Option(metavar="KIND", help="step or total: energy per row, or a register.")]
UnitName = Annotated[str | None, typer.Option("--unit", metavar="UNIT", help="The column's unit, over the file's.")]


def as_overrides(context: typer.Context) -> dict[str, object]:
    """Return the reading options on the command line, checked, as overrides of a file's `read` table."""
    return {f"read.{key}": value for key, value in read_options(context).model_dump(exclude_unset=True).items()}


def read_options(context: typer.Context) -> "ReadOptions":
    from aggbench.formats.errors import InputError, Problems
    from aggbench.formats.series.readoptions import ReadOptions
    from aggbench.formats.settings import validate

    given = {key: value for key in ReadOptions.model_fields if (value := context.params.get(key)) not in (None, (), [])}
    if "missing" in given:
        given["missing"] = [_number_or_text(mark) for mark in given["missing"]]
    problems = Problems("")
    options = validate(ReadOptions, given, problems)
    if problems:
        flags = (problem.partition(":") for problem in problems.found)
        raise InputError("the command line", *(f"--{key.replace('_', '-')}:{text}" for key, _, text in flags))
    return options


def _number_or_text(mark: str) -> str | float:
    try:
        return float(mark) if mark[-1:].isdigit() else mark
    except ValueError:
        return mark
