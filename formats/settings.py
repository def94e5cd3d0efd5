"""Checking settings against a pydantic model, in words that a user can act on."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic.fields import FieldInfo

from aggbench.formats.errors import Problems, suggest


class Table(BaseModel):
    """A TOML table. A field's docstring is its text in `aggbench new` and in the scenario reference."""

    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


T = TypeVar("T", bound=BaseModel)


def validate(model: type[T], data: Mapping[str, Any], problems: Problems) -> T:
    """Return the checked settings, and add what is wrong to `problems`.

    A bad key is dropped so that the caller's further checks can still run. The caller raises
    `problems`; this raises only if no settings can be made at all.
    """
    remaining = deepcopy(dict(data))
    dropped: list[tuple[str | int, ...]] = []
    while True:
        try:
            return model.model_validate(remaining)
        except ValidationError as error:
            progress = False
            for item in reversed(_one_per_union(error.errors())):
                place = _place(remaining, item["loc"], item["type"] == "missing")
                if any(place[: len(gone)] == gone for gone in dropped):
                    continue
                problems.found.insert(0, _explain(model, place, item))
                dropped.append(place)
            for place in dropped:
                progress |= _drop(remaining, place)
            if not progress:
                problems.raise_any()
                raise


def describe(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Yield each dotted key with its field. `NAME` stands for a name that the user chooses."""
    for name, field in model.model_fields.items():
        inner = _inner_model(field.annotation)
        if inner is None or _is(list, field.annotation):
            yield prefix + name, field
        else:
            yield from describe(inner, f"{prefix}{name}." + ("NAME." if _is(dict, field.annotation) else ""))


def _is(container: type, annotation: Any) -> bool:
    """Tell whether it is that container, or a union with one."""
    if get_origin(annotation) in (list, dict):
        return get_origin(annotation) is container
    return any(_is(container, member) for member in get_args(annotation))


def _inner_model(annotation: Any) -> type[BaseModel] | None:
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_inner_model, get_args(annotation))), None)


def _one_per_union(items: Sequence[Any]) -> list[dict[str, Any]]:
    """Join the complaints of a union's members about a value's type: "a valid string or list"."""
    joined: list[dict[str, Any]] = []
    for item in items:
        last = joined[-1] if joined else None
        typed = last and last["type"].endswith("_type") and item["type"].endswith("_type")
        if last and typed and last["loc"][:-1] == item["loc"][:-1] and _is_member(item) and _is_member(last):
            last["msg"] += " or " + item["msg"].rpartition(" ")[2]
        else:
            joined.append(dict(item))
    return joined


def _is_member(item: Mapping[str, Any]) -> bool:
    name = str(item["loc"][-1]) if item["loc"] else ""
    return name.partition("[")[0].removeprefix("constrained-") in ("str", "int", "float", "bool", "list")


def _place(data: Any, location: Sequence[str | int], missing: bool) -> tuple[str | int, ...]:
    """Return pydantic's location without the names that it gives to a union's members."""
    place = []
    for part in location:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and isinstance(part, int)):
            data = data[part]  # type: ignore[index]
            place.append(part)
    return (*place, location[-1]) if missing else tuple(place)


def _drop(data: Any, place: tuple[str | int, ...]) -> bool:
    """Remove the key at `place`, or the whole list that holds it."""
    keys = place[: next((i for i, part in enumerate(place) if isinstance(part, int)), len(place))]
    for key in keys[:-1]:
        data = data.get(key, {})
    return bool(keys) and isinstance(data, dict) and data.pop(keys[-1], _drop) is not _drop


def _dotted(place: Sequence[str | int]) -> str:
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")


def _explain(model: type[BaseModel], place: tuple[str | int, ...], item: Mapping[str, Any]) -> str:
    key = _dotted(place) or "settings"
    if item["type"] == "missing":
        return f"{key}: is missing; add it"
    if item["type"] == "extra_forbidden":
        return f"{key}: unknown key; {_nearest_key(model, place)}"
    if item["type"] in ("model_type", "dict_type"):
        return f"{key}: is a table of keys, and cannot be set to {item['input']!r}"
    if item["type"] in ("too_short", "too_long"):
        return f"{key}: should {item['msg'].partition(' should ')[2].replace(' after validation', '')}"
    text = item["msg"].removeprefix("Value error, ").replace("Input should", "should", 1)
    return f"{key}: {text}" if item["type"] == "value_error" else f"{key}: {text}, not {item['input']!r:.80}"


def _nearest_key(model: type[BaseModel], place: tuple[str | int, ...]) -> str:
    table = model
    for part in place[:-1]:
        if isinstance(part, str) and part in table.model_fields:
            table = _inner_model(table.model_fields[part].annotation) or table
    word = str(place[-1])
    prefix = f"{_dotted(place[:-1])}." if len(place) > 1 else ""
    cure = suggest(word, table.model_fields)
    if cure.startswith("did"):
        return cure.replace("mean ", f"mean {prefix}", 1)
    elsewhere = [key for key, _ in describe(model) if key.rpartition(".")[2] == word]
    return f"did you mean {' or '.join(elsewhere)}?" if elsewhere else cure
