"""Finds a case file, reads it, and applies overrides by path."""

import ast
import copy
import os
import re
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

from sbr_idaes.cases.text_files import decode, read_bytes
from sbr_idaes.errors import InputError, shorten, unknown_name

MAX_BYTES = 2_000_000
MAX_NESTING = 20

_LONG_KEY = re.compile(
    rf"""^[ \t\[]*(?:(?:[\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*\.[ \t]*){{{MAX_NESTING}}}""", re.MULTILINE
)


def bundled() -> dict[str, Path]:
    """The case files and Python flowsheets that ship with the package, by name."""
    folder = Path(str(files("sbr_idaes.flowsheets")))
    paths = [*folder.glob("*.toml"), *folder.glob("[!_]*.py")]
    return dict(sorted((path.stem.replace("_", "-"), path) for path in paths))


def is_python_flowsheet(path: Path) -> bool:
    """Only bundled ones count: a user's file is never executed."""
    return path.suffix == ".py" and path in bundled().values()


def title_of(path: Path) -> str:
    if is_python_flowsheet(path):
        return (ast.get_docstring(ast.parse(path.read_bytes())) or "").splitlines()[0].removesuffix(".")
    return str(read(path).get("title", ""))


def find_bundled(name: str) -> Path:
    known = bundled()
    if (stem := name.casefold().removesuffix(".toml")) not in known:
        raise unknown_name("CASE", "file or bundled case", name, known)
    return known[stem]


def find(case: str | PathLike[str]) -> Path:
    """A file, or else a bundled case."""
    if os.path.exists(case) and not os.path.isdir(case):
        return Path(case)
    if str(case).casefold() not in bundled() and os.path.isfile(f"{case}.toml"):
        return Path(f"{case}.toml")
    if str(case).casefold().removesuffix(".toml") not in bundled() and re.search(r"[./\\]", str(case)):
        raise InputError(f"{shorten(case, 200)}: no such file. 'sbr-idaes list' names the bundled cases.")
    return find_bundled(str(case))


def parse_toml(text: str, place: str) -> dict[str, Any]:
    too_deep = InputError(f"{place}: tables and lists are nested more than {MAX_NESTING} levels deep.")
    if _LONG_KEY.search(text):
        raise too_deep
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        hint = ' Use straight quotes ("), not typographic ones.' if re.search("[“”‘’]", text) else ""
        line = re.search(r"line (\d+)", str(error))
        quoted = f": {shorten(text.split(chr(10))[int(line[1]) - 1].strip())}" if line else ""
        raise InputError(f"{place}: this is not valid TOML. {shorten(error, 200)}{quoted}.{hint}") from None
    level: list[Any] = [table]
    for _ in range(MAX_NESTING):
        level = [
            item
            for v in level
            if isinstance(v, dict | list)
            for item in (v.values() if isinstance(v, dict) else v)
        ]
    if level:
        raise too_deep
    return table


def read(path: Path) -> dict[str, Any]:
    """A case file's tables, not yet checked."""
    content = read_bytes(path, MAX_BYTES)
    text = decode(content, path)
    _check_code_page(content, text, path)
    # Word processors and web pages turn spaces into no-break spaces.
    return parse_toml(text.replace("\u00a0", " "), str(path))


def _check_code_page(content: bytes, text: str, path: Path) -> None:
    """Text that is not Unicode is read as Windows-1252, which would garble the names in other scripts."""
    if "\ufffd" not in content.decode("utf-8", "replace") or b"\0" in content:
        return
    for number, line in enumerate(text.split("\n"), 1):
        # Western words have no three accents in a row, and Ã or Â before a symbol is UTF-8.
        if re.search(r"[^\0-\x7f]{3}|[ÂÃ][^\0-\x7f]", line.partition("#")[0]):
            raise InputError(f"{path}: line {number} is in an unknown encoding. Save the file as UTF-8.")


def read_setting(setting: str) -> tuple[str, Any]:
    """`PATH=VALUE` from the command line. The value is TOML, `none`, or else text such as 7 min."""
    path, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not path:
        raise InputError(f"--set {shorten(setting)}: write it as PATH=VALUE, such as sbr.volume=5.")
    try:
        return path, None if text == "none" else parse_toml(f"value = {text}", "--set")["value"]
    except InputError:
        return path, text


def with_overrides(table: Mapping[str, Any], overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy with values set by dotted path. None removes a key.

    Another `study.type` drops the keys that the file gave its own study.
    """
    changed, overrides = copy.deepcopy(dict(table)), overrides or {}
    study = changed.get("study")
    if isinstance(study, dict) and overrides.get("study.type", own := study.get("type", "steady")) != own:
        changed["study"] = {}
    for path, value in overrides.items():
        *parents, key = str(path).split(".")
        holder: Any = changed
        while parents:
            if isinstance(holder, dict) and "vary" in holder and parents[0] == "vary":
                holder, parents, key = holder["vary"], [], ".".join([*parents[1:], key])
            else:
                holder = _enter(holder, parents.pop(0), path)
        if not isinstance(holder, dict):
            raise InputError(f"{shorten(path)}: this path does not name a key of a table.")
        own_matrix = isinstance(changed.get("kinetics"), dict) and "library" not in changed["kinetics"]
        if own_matrix and path == f"kinetics.parameters.{key}" and key not in holder:
            raise unknown_name(path, "parameter", key, holder)
        if own_matrix and path == f"kinetics.parameters.{key}":
            _check_same_dimension(holder[key], value, path)
        if value is None:
            holder.pop(key, None)
        else:
            holder[key] = _as_toml(value)
    return changed


def _as_toml(value: Any, depth: int = 0) -> Any:
    """Python's other sequences, and NumPy's arrays and numbers, as the lists and numbers of a case file."""
    if depth > MAX_NESTING:
        raise InputError(f"overrides: tables and lists are nested more than {MAX_NESTING} levels deep.")
    if isinstance(value, range) and value[MAX_BYTES:]:
        raise InputError(f"overrides: a range has more than {MAX_BYTES:,} values.")
    if isinstance(value, Mapping):
        return {key: _as_toml(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_toml(item, depth + 1) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _check_same_dimension(old: Any, new: Any, path: str) -> None:
    """Nothing else knows what a parameter of the user's own matrix measures."""
    if isinstance(old, str) and isinstance(new, str):
        from sbr_idaes.quantities import read_quantity  # It imports Pyomo, which `list` and `new` do without.

        before, after = (read_quantity(text, path)[1] for text in (old, new))
        if before is not None and after is not None and before != after:
            raise InputError(f"{path}: '{shorten(new)}' has the wrong unit. The case gives it as '{old}'.")


def _enter(holder: Any, key: str, path: str) -> Any:
    if isinstance(holder, dict):
        return holder.setdefault(key, {})
    if not isinstance(holder, list):
        raise InputError(f"{shorten(path)}: this path does not name a key of a table.")
    entries = [entry for entry in holder if isinstance(entry, dict)]
    named = {str(entry.get("name", number)): entry for number, entry in enumerate(entries, 1)}
    if key not in named:
        raise unknown_name(shorten(path), "name", key, named)
    return named[key]
