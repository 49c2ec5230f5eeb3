"""Finds a case file, and reads it."""

import ast
import os
import re
import tomllib
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.text_files import decode, read_bytes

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
