"""The settings of real time, and of simulators in other processes."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from aggbench.formats.settings import Table
from aggbench.scenarios.parts.values import Period, Whole
from aggbench.simulators.lab.remote.connection import split_address, split_command


class RealtimeSettings(Table):
    speed: float | None = Field(None, ge=0.001, le=1e6, examples=[1])
    """Simulated seconds per second on the wall clock. By default a run is not paced, or at 1 if it has devices."""
    max_lag_ms: float | None = Field(None, gt=0, examples=[50])
    """How late a step may be on the wall clock before it is an overrun. By default, a step's own length."""
    on_overrun: Literal["report", "stop"] = "report"
    """Whether to `report` overruns at the end, or to `stop` at the first."""


class PlaceSettings(Table):
    cmd: str | None = Field(None, examples=["%(python)s my_grid.py %(addr)s"])
    """A command that starts the simulator, which must connect to `%(addr)s`. This is run."""
    folder: str | None = Field(None, examples=["."])
    """Where the command runs. By default, beside the scenario file."""
    connect: str | None = Field(None, examples=["127.0.0.1:5678"])
    """Or the `HOST:PORT` at which it is waiting."""
    timeout_s: float = Field(60, ge=0.1, le=86400)
    """How long it may take to start, and to answer each call."""
    time_resolution: Annotated[Period, Whole] = 0.001
    """The seconds that one unit of its time stands for. Only a grid, the DSO or units may have another."""
    params: dict[str, Any] = Field(default_factory=dict)
    """Any keys, for its `init`."""

    @field_validator("cmd")
    @classmethod
    def _is_told_where_to_connect(cls, cmd: str) -> str:
        try:
            words = split_command(cmd)
        except ValueError:
            raise ValueError("has a quote that is not closed; close it") from None
        if not any("%(addr)s" in word for word in words):
            raise ValueError("lacks %(addr)s, which stands for the HOST:PORT that it must connect to; add it")
        return cmd

    @field_validator("connect")
    @classmethod
    def _is_an_address(cls, connect: str) -> str:
        split_address(connect)
        return connect
