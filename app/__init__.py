"""A co-simulation test bench for aggregators of distributed energy resources. See docs/reference/api.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aggbench.api import Run, hunt, open_run, prequalify_fcr, run, test
    from aggbench.controllers import Context, Controller, Event, Message
    from aggbench.formats.errors import InputError, RunError
    from aggbench.formats.series.reader import read_series
    from aggbench.formats.series.readoptions import ReadOptions
    from aggbench.offline import clear, verify

__all__ = [
    "Context",
    "Controller",
    "Event",
    "InputError",
    "Message",
    "ReadOptions",
    "Run",
    "RunError",
    "clear",
    "hunt",
    "open_run",
    "prequalify_fcr",
    "read_series",
    "run",
    "test",
    "verify",
]
_HOMES = {
    "controllers": ("Context", "Controller", "Event", "Message"),
    "formats.errors": ("InputError", "RunError"),
    "formats.series.readoptions": ("ReadOptions",),
    "formats.series.reader": ("read_series",),
    "offline": ("clear", "verify"),
    "api": ("Run", "hunt", "open_run", "prequalify_fcr", "run", "test"),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts at once."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"aggbench.{module}"), name)
    raise AttributeError(f"module 'aggbench' has no attribute {name!r}")
