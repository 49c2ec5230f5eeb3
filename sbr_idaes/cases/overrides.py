"""Values set by dotted path, from the command line or from Python."""

import copy
import re
from collections.abc import Mapping
from typing import Any

from sbr_idaes.cases.reader import MAX_BYTES, MAX_NESTING, parse_toml
from sbr_idaes.errors import InputError, shorten, unknown_name

_QUOTED = r""""[^"]*"|'[^']*'"""
_SEGMENT = re.compile(rf"({_QUOTED})(?:\.|$)|([^.]*)\.?")


def read_setting(setting: str) -> tuple[str, object]:
    """`PATH=VALUE` from the command line. The value is TOML, `none`, or else text such as 7 min."""
    before = re.match(rf"(?:(?<![^.])(?:{_QUOTED})|[^=])*", setting)[0]  # type: ignore[index]
    path, equals, text = before.strip(), setting[len(before) :][:1], setting[len(before) + 1 :].strip()
    if not equals or not path:
        raise InputError(f"--set {shorten(setting)}: write it as PATH=VALUE, such as sbr.volume=5.")
    try:
        return path, None if text == "none" else parse_toml(f"value = {text}", "--set")["value"]
    except InputError:
        return path, text


def with_overrides(table: Mapping[str, object], overrides: Mapping[str, object] | None) -> dict[str, Any]:
    """A copy with values set by dotted path. None removes a key.

    Another `study.type` drops the keys that the file gave its own study.
    """
    changed: dict[str, Any] = copy.deepcopy(dict(table))
    overrides = overrides or {}
    study = changed.get("study")
    if isinstance(study, dict) and overrides.get("study.type", own := study.get("type", "steady")) != own:
        changed["study"] = {}
    for path, value in overrides.items():
        holder, key = _locate(changed, str(path))
        if not isinstance(holder, dict):
            raise InputError(f"{shorten(path)}: this path does not name a key of a table.")
        own_matrix = isinstance(changed.get("kinetics"), dict) and "library" not in changed["kinetics"]
        if own_matrix and path == f"kinetics.parameters.{key}" and key not in holder:
            raise unknown_name(path, "parameter", key, holder)
        is_stated = path == f"kinetics.parameters.{key}" and key in holder
        if is_stated and has_own_parameters(changed.get("kinetics", {})):
            _check_same_dimension(holder[key], value, path)
        if key == "until" and value is not None and not re.search("[<>≤≥]", str(value)):
            # A level alone, as a sweep gives it, keeps the rest of the condition.
            comparison = re.match(r"[^<>≤≥]*(?:[<>]=|[≤≥])", str(holder.get(key)))
            value = f"{comparison[0]} {value}" if comparison else value
        if value is None:
            holder.pop(key, None)
        else:
            holder[key] = as_toml(value, "overrides")
    return changed


def flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML nests a path that is not in quotes. One that is may be given a whole table."""
    flat: dict[str, Any] = {}
    for key, item in table.items():
        is_nested = isinstance(item, dict) and item and "." not in key
        flat |= (
            flattened(item, f"{prefix}{key}.")
            if is_nested
            else {prefix + key: None if item == "none" else item}
        )
    return flat


def has_own_parameters(kinetics: Mapping[str, object]) -> bool:
    """Whether [kinetics] may hold parameters of the user's own: it is a matrix, or it extends one."""
    additions = "definitions", "processes", "measures"
    return "library" not in kinetics or any(key in kinetics for key in additions)


def as_toml(value: object, place: str, depth: int = 0) -> Any:
    """Python's other sequences, and NumPy's arrays and numbers, as the lists and numbers of a case file."""
    if depth > MAX_NESTING:
        raise InputError(f"{place}: tables and lists are nested more than {MAX_NESTING} levels deep.")
    if isinstance(value, range) and value[MAX_BYTES:]:
        raise InputError(f"{place}: a range has more than {MAX_BYTES:,} values.")
    if isinstance(value, Mapping):
        return {key: as_toml(item, place, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_toml(item, place, depth + 1) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _check_same_dimension(old: object, new: object, path: str) -> None:
    """Nothing else knows what a parameter of the user's own matrix measures."""
    if isinstance(old, str) and isinstance(new, str):
        from sbr_idaes.quantities import read_quantity  # It imports Pyomo, which `list` and `new` do without.

        before, after = (read_quantity(text, path)[1] for text in (old, new))
        if before is not None and after is not None and before != after:
            raise InputError(f"{path}: '{shorten(new)}' has the wrong unit. The case gives it as '{old}'.")


def _locate(table: dict[str, Any], path: str) -> tuple[Any, str]:
    """The table that a path ends in, and its key there. A name may hold dots, with or without quotes."""
    parts = [quoted[1:-1] or bare for quoted, bare in _SEGMENT.findall(path)[:-1]] or [""]
    if len(parts) > 10 * MAX_NESTING:
        raise InputError(f"{shorten(path)}: a path has at most {10 * MAX_NESTING} parts.")
    holder: Any = table
    while len(parts) > 1:
        entries = _entries(holder, path)
        joined = [".".join(parts[:count]) for count in range(len(parts), 0, -1)]
        if isinstance(holder, dict) and ".".join(parts) in holder:
            break
        name = next((name for name in joined if name in entries and name != ".".join(parts)), parts[0])
        if isinstance(holder, list) and name not in entries:
            raise unknown_name(shorten(path), "name", ".".join(parts[:-1]), entries)
        is_key = isinstance(holder, dict)
        holder = holder.setdefault(name, {}) if is_key else entries[name]
        parts = parts[len(joined) - joined.index(name) :]
        # The keys of these tables are names such as WaterTAP's mu_H.ref_temp_1, and whole paths.
        is_flat = is_key and (name == "parameters" or (name == "vary" and holder))
        if is_flat and isinstance(holder, dict) and not _continues_in(holder, parts):
            break
    return holder, ".".join(parts)


def _entries(holder: object, path: str) -> dict[str, Any]:
    """A table's entries by key, or a list's tables by name or else by number."""
    if isinstance(holder, dict):
        return holder
    if not isinstance(holder, list):
        raise InputError(f"{shorten(path)}: this path does not name a key of a table.")
    tables = [entry for entry in holder if isinstance(entry, dict)]
    return {str(entry.get("name", number)): entry for number, entry in enumerate(tables, 1)}


def _continues_in(holder: dict[str, object], parts: list[str]) -> bool:
    """Whether the rest of a path leads into a table that is there, as a sweep's range is."""
    return any(isinstance(holder.get(".".join(parts[:count])), dict) for count in range(1, len(parts)))
