"""Finding the class that a scenario names, and saying where it failed."""

import importlib
import sys
import traceback
from contextlib import closing
from hashlib import blake2b
from pathlib import Path
from types import ModuleType
from typing import Any

from aggbench.formats.errors import InputError, suggest
from aggbench.formats.files import check_file
from aggbench.simulators.hosts import watchdog
from aggbench.simulators.hosts.watchdog import Hung, Watchdog

LEAST_IMPORT_S = 10.0  # a library may take longer to load than any call should


def load_controller(spec: str) -> Any:
    """Return the class named by `module:Class` or `file.py:Class`."""
    where, _, name = spec.rpartition(":")
    if not where or not name.isidentifier():
        raise InputError(spec, 'write it as "file.py:Class" or "module:Class"')
    try:
        module = _load_file(Path(where)) if where.endswith(".py") else importlib.import_module(where)
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        raise InputError(where, f"cannot be imported: {describe_failure(error)}") from None
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if name not in classes:
        raise InputError(where, f"has no class {name}; {suggest(name, classes)}")
    if not all(hasattr(classes[name], method) for method in ("on_start", "on_message", "on_timer", "wake_ms")):
        raise InputError(spec, "is not a controller; derive it from aggbench.Controller")
    return classes[name]


def check_controller(spec: str, timeout_s: float) -> None:
    """Load it as a run will, and give up on a module that never ends."""
    with closing(Watchdog(max(timeout_s, LEAST_IMPORT_S))) as guard:
        try:
            guard.call = 0
            load_controller(spec)
        except Hung as error:
            guard.call = None
            late = f"was still being imported after {guard.timeout_s:g} s{last_place(error)}"
            raise InputError(spec, f"{late}; end its loop, or raise controller_timeout_s") from None
        finally:
            guard.call = None


def describe_failure(error: BaseException, file: str | None = None) -> str:
    """Return an exception in one line, with the last place that it passed."""
    place = "" if isinstance(error, SyntaxError | ImportError) else last_place(error, file)
    said = "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in str(error))
    return f"{type(error).__name__}: {said}{place}"


def last_place(error: BaseException, file: str | None = None) -> str:
    """Return the last place in `file` (or anywhere) that an exception passed, in brackets."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith("<")]
    frames = [frame for frame in frames if frame.filename != watchdog.__file__]
    frames = [frame for frame in frames if frame.filename == file] or frames[1:]
    return f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno}, in {frames[-1].name})" if frames else ""


def _load_file(path: Path) -> ModuleType:
    """Run the file afresh, so that neither an edit nor a global carries over from an earlier run."""
    check_file(path, limit_mb=10)
    module = ModuleType("aggbench_user_" + blake2b(bytes(path.absolute()), digest_size=6).hexdigest())
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if (folder := str(path.absolute().parent)) not in sys.path:
        sys.path.append(folder)  # it may import its neighbours
    exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    return module
