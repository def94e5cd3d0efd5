"""The files that a batch needs, packed for workers that share no file system with us."""

import ast
import os
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from importlib.machinery import PathFinder
from pathlib import Path, PurePosixPath
from typing import Any

from aggbench.experiments.designs.design import Design
from aggbench.formats.errors import InputError
from aggbench.formats.files import file_stem
from aggbench.formats.tomlfile import flatten, merge, split_path
from aggbench.simulators.lab.remote.connection import split_command

MAX_PARCEL_MB = 500
MAX_FILES = 5000


@dataclass
class Parcel:
    """Files by their whole path, less its root, so that they lie on a worker as they lie here."""

    working_folder: str
    files: dict[str, bytes] = field(default_factory=dict)
    import_folders: list[str] = field(default_factory=list)
    command_folders: set[str] = field(default_factory=set)  # in which the user's own simulators start
    programs: set[str] = field(default_factory=set)  # the files that can be executed

    def unpack(self, root: Path) -> None:
        for folder in (self.working_folder, *self.command_folders):
            (root / folder).mkdir(parents=True, exist_ok=True)
        for name, content in self.files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)
            (root / name).chmod(0o700 if name in self.programs else 0o600)

    def packed_paths(self, data: Mapping[str, Any]) -> dict[str, str]:
        """Return the settings that name one of these files, with the file's name in the parcel."""
        # A product runs where it is installed, since its command does not name all that it needs.
        moved = {name: own for name, (own, _) in _commands(data).items() if "mqtt" not in data["simulators"][name]}
        folders = {f"simulators.{name}.folder": _name(folder) for name, folder in moved.items()}
        return self._renamed(data, lambda name: name) | folders

    def portable(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Return settings by dotted key, with each file known by its content and not by its place."""
        folders = {f"simulators.{name}.folder": "" for name in _commands(data)}
        return dict(flatten(merge(data, self._renamed(data, self.digest) | folders)))

    def digest(self, name: str) -> str:
        return f"{PurePosixPath(name).name} {sha256(self.files[name]).hexdigest()[:16]}"

    def _renamed(self, data: Mapping[str, Any], rename: Callable[[str], str]) -> dict[str, str]:
        named = {key: parts for key, value in flatten(data) if (parts := split_path(key, value))}
        names = {key: _name(Path(path)) for key, (path, _) in named.items()}
        return {key: rename(name) + named[key][1] for key, name in names.items() if name in self.files}


def pack(design: Design) -> Parcel:
    return pack_files(design.at_each_level(), design.send)


def pack_files(scenarios: Iterable[Mapping[str, Any]], send: Iterable[Path] = ()) -> Parcel:
    """Gather the files that scenarios name, the user's modules that their controllers import, and those to `send`."""
    parcel = Parcel(_name(Path.cwd()))
    waiting = [file for path in send for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    for data in scenarios:
        for key, value in flatten(data):
            if parts := split_path(key, value):
                waiting.append(Path(parts[0]))
            elif key.rpartition(".")[2] == "controller" and isinstance(value, str):
                waiting += _own_module(value.partition(":")[0], Path.cwd(), parcel)
        for folder, words in _commands(data).values():
            parcel.command_folders.add(_name(folder))
            waiting += [folder / word for word in words if not Path(word).is_absolute()]
    size = 0
    while waiting:
        file = waiting.pop()
        if _name(file) in parcel.files or not file.is_file() or file.suffix == ".pyc":
            continue
        size += file.stat().st_size
        if size > MAX_PARCEL_MB * 1e6 or len(parcel.files) >= MAX_FILES:
            limit = f"{MAX_PARCEL_MB} MB and {MAX_FILES:,} files"
            raise InputError(file, f"takes the batch's inputs past the limit of {limit}; send less")
        content = parcel.files[_name(file)] = file.read_bytes()
        if os.access(file, os.X_OK):
            parcel.programs.add(_name(file))
        if file.suffix == ".py":
            for module in _imports(content):
                waiting += _own_module(module, file.parent, parcel)
    return parcel


def _commands(data: Mapping[str, Any]) -> dict[str, tuple[Path, list[str]]]:
    """Return the folder and the words of each command that starts a simulator."""
    places = data.get("simulators", {}).items()
    return {name: (Path(own["folder"]), split_command(own["cmd"])) for name, own in places if "cmd" in own}


def _name(path: Path) -> str:
    whole = path.parent.resolve() / path.name if path.name not in ("", "..") else path.resolve()
    below_root = "/".join(whole.parts[1:])
    return f"{file_stem(whole.drive)}/{below_root}" if whole.drive else below_root


def _imports(source: bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module


def _own_module(module: str, folder: Path, parcel: Parcel) -> list[Path]:
    """Return the source of a module or its whole package, unless it is installed: workers have those themselves."""
    top = module.partition(".")[0]
    if top == "aggbench" or top in sys.stdlib_module_names:
        return []
    spec = PathFinder.find_spec(top, [str(folder), *map(os.path.abspath, sys.path)])
    if spec is None:
        return []
    places = [Path(place) for place in spec.submodule_search_locations or [spec.origin or ""]]
    installed = {"site-packages", "dist-packages"}
    own = [p for p in places if not installed & set(p.parts) and not p.is_relative_to(sysconfig.get_path("stdlib"))]
    parcel.import_folders = list(dict.fromkeys([*parcel.import_folders, *(_name(place.parent) for place in own)]))
    return [file for place in own for file in (sorted(place.rglob("*.py")) if place.is_dir() else [place])]
