"""`check`, `emulate` and `serve`."""

import socket
import threading
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, cast

import typer

from aggbench.commands.options import Json, Set
from aggbench.formats.errors import InputError, RunError, suggest
from aggbench.formats.tomlfile import parse_overrides
from aggbench.simulators.lab.processes import LOOPBACK, NAP_S, Stopped
from aggbench.terminal.output import print_json, print_table, warn

if TYPE_CHECKING:
    from aggbench.scenarios.engine.loading import Scenario

Name = Annotated[str, typer.Argument(metavar="SCENARIO", help="A shipped name or a TOML file.")]
Host = Annotated[str, typer.Option(help="The address to listen on. Whoever can reach it is served.")]
CHECKED = {
    "name": "Name",
    "protocol": "Protocol",
    "address": "Address",
    "about": "Found",
    "power_kw": "Power (kW)",
    "reactive_kvar": "Reactive (kvar)",
    "soc": "Charge",
    "round_trip_ms": "Round trip (ms)",
    "readings": "Readings",
    "lost": "Lost",
    "write": "Writable",
    "revert_timer": "Revert timer",
}
SENT = {"topic": "Topic", "count": "Times", "payload": "Last payload", "read_as": "Read as"}
RARE = ("reactive_kvar", "soc")  # columns that are shown only if a device fills them


def register(app: typer.Typer) -> None:
    for command in (check, emulate, serve):
        app.command()(command)


def check(scenario: Name, overrides: Set = None, as_json: Json = False) -> None:
    """Show what a scenario's devices and simulators read, and what its products send. No device is written to."""
    from aggbench.scenarios.engine.labs import survey
    from aggbench.scenarios.engine.rehearsal import rehearse
    from aggbench.scenarios.engine.runner import stopping_on_signals

    checked, stop = _load(scenario, overrides), threading.Event()
    with stopping_on_signals(stop), suppress(Stopped):
        rows, cautions = survey(checked, stop)
    products, told = rehearse(checked)
    rows, cautions = rows + products, cautions + told
    if not rows:
        warn(f"{scenario} is good, and has no devices or remote simulators to check.")
    elif as_json:
        for row in rows:
            print_json(row)
    else:
        keys = [key for key in CHECKED if key not in RARE or any(row.get(key) is not None for row in rows)]
        keys = [key for key in keys if len(products) < len(rows) or key in rows[0]]
        print_table([CHECKED[key] for key in keys], [[row.get(key) for key in keys] for row in rows], left=4)
        for sent in (cast(list[dict[str, object]], row["sent"]) for row in products if row["sent"]):
            print()
            print_table(list(SENT.values()), [[each[key] for key in SENT] for each in sent], left=len(SENT))
    for text in cautions:
        warn(text)
    if failed := [row for row in rows if not row["ok"]]:
        likely = [f"\n  Likely: {row['habit']}" if row.get("habit") else "" for row in failed]
        raise RunError(
            "\n".join(f"{row['name']}: {row['problem']}{why}" for row, why in zip(failed, likely, strict=True))
        )


def emulate(
    scenario: Name = "tc17-hil",
    overrides: Set = None,
    host: Host = LOOPBACK,
    duration_s: Annotated[
        float | None, typer.Option("--for", metavar="SECONDS", min=0, help="By default, until Ctrl-C.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Serve a scenario's devices over Modbus, SunSpec and UDP: each on its port, or else on a free one."""
    import asyncio

    from aggbench.simulators.lab.emulator.server import Emulator

    hardware = _load(scenario, overrides).plan.hardware
    if not hardware or not (emulator := Emulator(hardware, host)).specs:
        raise InputError(scenario, "has no devices to emulate; add some, or start from tc17-hil")

    async def work() -> None:
        await emulator.start()
        rows: list[dict[str, object]] = [
            {
                "name": name,
                "protocol": spec.protocol,
                "host": None if isinstance(port := emulator.ports[name], str) else host,
                "port": port,
                "unit": spec.unit,
            }
            for name, spec in emulator.specs.items()
        ]
        if as_json:
            for row in rows:
                print_json(row)
        else:
            print_table([key.capitalize() for key in rows[0]], [list(row.values()) for row in rows], left=5)
            warn(f"Serving at {hardware.speed:g} times real time. Stop with Ctrl-C.")
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.Event().wait(), duration_s)
        await emulator.stop()

    asyncio.run(work())


def serve(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Such as grid, ders, dso, dispatch, aggregators or ict.")],
    host: Host = LOOPBACK,
    port: Annotated[int, typer.Option(min=0, max=65535, help="By default, a free one.")] = 0,
    connect: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Connect to one run, and end with it: for a scenario's `cmd`."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Serve one of aggbench's simulators over mosaik's protocol, to run after run."""
    from aggbench.simulators.lab.remote.connection import split_address
    from aggbench.simulators.lab.remote.serving import TC17_SIMULATORS, serve_connection

    if name not in TC17_SIMULATORS and name not in (names := _shipped_simulators()):
        raise InputError(name, f"is not one of aggbench's simulators; {suggest(name, names)}")
    try:
        if connect:
            return serve_connection(socket.create_connection(split_address(connect)), name)
        server = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except ValueError as error:
        raise InputError("--connect" if connect else "--host", str(error)) from None
    except (OSError, TypeError) as error:
        doing = f"connect to {connect}" if connect else f"listen on {host}:{port}"
        raise RunError(f"cannot {doing} ({error}); check the address") from None
    with server:
        address = f"{host}:{server.getsockname()[1]}"
        if as_json:
            print_json({"name": name, "connect": address})
        else:
            print(f'Serving {name}. In the scenario, write: simulators.{name}.connect = "{address}"', flush=True)
        server.settimeout(NAP_S)  # on Windows, Ctrl-C does not break into a socket's wait
        while True:
            with suppress(TimeoutError, ConnectionError):
                threading.Thread(target=serve_connection, args=(server.accept()[0], name), daemon=True).start()


def _load(scenario: str, overrides: list[str] | None) -> "Scenario":
    from aggbench.scenarios.engine.loading import load_scenario

    return load_scenario(scenario, parse_overrides(overrides or []))


def _shipped_simulators() -> list[str]:
    from aggbench.scenarios.engine.catalog import shipped
    from aggbench.scenarios.engine.placement import Roles

    scenarios = [_load(item.name, None) for item in shipped() if item.kind == "scenario" and item.name != "tc17-hil"]
    return sorted({name for scenario in scenarios for name in Roles(scenario).kinds})
