"""The `aggbench` command: gathers the commands, and turns errors into messages and exit statuses."""

import gc
import importlib
import os
import pkgutil
import sys
from collections.abc import Callable
from functools import wraps
from typing import Annotated

import typer

from aggbench import commands
from aggbench.commands.options import BAD_INPUT, FAILED, INTERRUPTED
from aggbench.formats.errors import InputError, RunError

ORDER = (
    *("list", "new", "run", "test", "hunt", "report", "export", "inspect"),
    *("verify", "clear", "size-powermax"),
    *("design", "batch", "effects", "prequalify", "election-sweep"),
    *("check", "emulate", "serve"),
)


def build() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_about)
    for found in pkgutil.iter_modules(commands.__path__):
        if register := getattr(importlib.import_module(f"{commands.__name__}.{found.name}"), "register", None):
            register(app)
    for command in app.registered_commands:
        assert command.callback and command.callback.__doc__
        command.name = command.name or command.callback.__name__.replace("_", "-")
        command.short_help = command.callback.__doc__.partition("\n")[0]  # or it is cut to one line
        command.callback = _telling_of_interrupts(command.callback)
    app.registered_commands.sort(key=lambda command: ORDER.index(command.name or ""))
    return app


def main(args: list[str] | None = None) -> None:
    # Our matrices are small: threads only slow them, and could make sums depend on the machine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(20_000)  # or the collector walks the libraries' objects again and again as they load
    if os.curdir not in sys.path:
        sys.path.append(os.curdir)  # last, so that "module:Class" finds the user's module and hides none of ours
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        build()(args, prog_name="aggbench")
    except InputError as error:
        _leave(str(error), BAD_INPUT)
    except RunError as error:
        _leave(f"{error}\nThe run so far is in {error.file}" if error.file else str(error), FAILED)
    except OSError as error:
        _leave(
            f"{error.filename or 'aggbench'}: {error.strerror or error}; check the path and the free space",
            FAILED,
        )
    except KeyboardInterrupt:
        _leave("Interrupted.", INTERRUPTED)


def _telling_of_interrupts(command: Callable[..., None]) -> Callable[..., None]:
    """Typer would end a command at Ctrl-C without a word."""

    @wraps(command)
    def told(*args: object, **options: object) -> None:
        try:
            command(*args, **options)
        except KeyboardInterrupt:
            _leave("Interrupted.", INTERRUPTED)

    return told


def _leave(message: str, status: int) -> None:
    print(message, file=sys.stderr)
    sys.exit(status)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"aggbench {version('aggbench')}")
        raise typer.Exit


def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A test bench for aggregators of distributed energy resources.

    Start with: aggbench run tc17-ts1 tc17-ts2
    """
