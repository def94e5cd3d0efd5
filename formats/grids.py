"""Loading and checking pandapower grids. pandapower is slow to import, so only the functions do."""

import json
import logging
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from aggbench.formats.errors import InputError, Problems
from aggbench.formats.files import check_file, read_text

MAX_GRID_MB = 500
_PICKLES = (".p", ".pkl", ".pickle")
Net = Any  # a pandapowerNet
# pandapower's JSON names the classes to build. A grid needs these packages and no others.
_DATA_PACKAGES = {"pandapower", "pandas", "numpy", "builtins", "geopandas", "shapely", "networkx", "geojson"}


@contextmanager
def quiet_pandapower() -> Iterator[None]:
    """Keep pandapower's advice about numba and old formats off the user's terminal."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def is_grid(path: Path) -> bool:
    """Tell a grid from a time series, without importing pandapower."""
    if path.suffix.lower() != ".xlsx":
        return path.suffix.lower() in (".json", *_PICKLES)
    try:
        with zipfile.ZipFile(path) as book, book.open("xl/workbook.xml") as index:
            sheets = index.read(1_000_000)
    except (zipfile.BadZipFile, KeyError, zlib.error):
        return False
    return b'name="bus"' in sheets and b'name="parameters"' in sheets


def load_grid(path: Path | None) -> Net:
    """Return the grid in a JSON or Excel file, or the CIGRE LV benchmark grid."""
    if path is not None:
        check_file(path, MAX_GRID_MB)
        if path.suffix.lower() in _PICKLES:
            raise InputError(path, "is a pickle, which can run code; save the grid with pandapower.to_json")
    with quiet_pandapower():
        import pandapower

        if path is None:
            from pandapower.networks import create_cigre_network_lv

            return create_cigre_network_lv()
        try:
            net = pandapower.from_excel(str(path)) if path.suffix.lower() == ".xlsx" else _from_json(path)
        except InputError:
            raise
        except Exception as error:  # pandapower raises whatever its parsing happens to hit
            cure = "save it with pandapower.to_json, or upgrade pandapower if a newer one saved it"
            raise InputError(path, f"cannot be read as a pandapower grid ({error!s:.200}); {cure}") from None
    if not isinstance(net, pandapower.pandapowerNet) or net.bus.empty:
        raise InputError(path, "holds no pandapower grid; save one with pandapower.to_json")
    _check(net, path)
    return net


def sum_phases(net: Net) -> list[str]:
    """Turn asymmetric loads and generators into ordinary ones, as a balanced power flow counts them; and say so."""
    import pandapower

    notes = []
    for kind, create in (("load", pandapower.create_loads), ("sgen", pandapower.create_sgens)):
        if len(table := net[f"asymmetric_{kind}"]):
            p_mw, q_mvar = (table.filter(regex=f"^{power}_[abc]_").sum(axis=1).to_numpy(float) for power in "pq")
            kept = {column: table[column].to_numpy() for column in ("name", "scaling", "in_service")}
            with quiet_pandapower():
                create(net, table.bus.to_numpy(), p_mw=p_mw, q_mvar=q_mvar, **kept)
            net[f"asymmetric_{kind}"] = table.iloc[:0]
            what = "loads" if kind == "load" else "generators"
            notes.append(f"the grid's {len(table)} asymmetric {what} count by the sum of their phases, as if balanced")
    return notes


def bus_labels(net: Net) -> list[str]:
    return labels(net.bus, "bus")


def names_of(table: Any) -> Any:
    """Return a table's names as text, empty where there is none."""
    return table.name.astype(str).str.strip().where(table.name.notna(), "")


def labels(table: Any, kind: str) -> list[str]:
    """Return a table's names, or the kind and index where a name is missing or repeated."""
    names = names_of(table)
    usable = (names != "") & ~names.duplicated(keep=False)
    return [name if ok else f"{kind} {index}" for index, name, ok in zip(table.index, names, usable, strict=True)]


def _from_json(path: Path) -> Net:
    import pandapower

    text = read_text(path, MAX_GRID_MB)
    _refuse_code(json.loads(text), path)
    return pandapower.from_json_string(text, convert=True)


def _refuse_code(node: Any, path: Path) -> None:
    """Refuse a file that would have pandapower import a module of the file's choosing."""
    if isinstance(node, str) and node.lstrip()[:1] in ("{", "[") and ("_module" in node or "\\u" in node):
        try:
            node = json.loads(node)
        except ValueError:
            return
    if isinstance(node, dict):
        module = str(node.get("_module", "pandapower"))
        if module.partition(".")[0] not in _DATA_PACKAGES:
            raise InputError(path, f"refers to the Python module {module}; remove that object from the grid")
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            if isinstance(child, str | dict | list):
                _refuse_code(child, path)


def _check(net: Net, path: Path) -> None:
    problems = Problems(path)
    lines = net.line[net.line.in_service]
    ohms = np.hypot(lines.r_ohm_per_km, lines.x_ohm_per_km) * lines.length_km
    for index in lines.index[~(ohms > 0)]:
        what = "impedance" if lines.length_km[index] > 0 else "length"
        problems.add(
            f"line {index} ({lines.name[index]})",
            f"has zero {what}, so no power flow can be solved; give it one, or replace it with a bus-bus switch",
        )
    if not net.ext_grid.in_service.any() and not (net.gen.slack & net.gen.in_service).any():
        problems.add("ext_grid", "none is in service, so the grid has no connection; add one")
    if problems and not net.load.p_mw.any() and net.asymmetric_load.empty:
        problems.add("load", "the grid has no load; set baseload.level_kw to spread one over its load buses")
    problems.raise_any()
