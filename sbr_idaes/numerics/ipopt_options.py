"""IPOPT's options in each spelling that Pyomo's interfaces take, turned into those that CasADi takes."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import casadi as ca
import numpy as np

Setting = int | float | str

QUIET: dict[str, Setting] = {"sb": "yes", "print_level": 0, "option_file_name": ""}
"""Without the empty name, IPOPT reads any `ipopt.opt` that lies in the working directory."""

_AMPL_NAMES = {"maxit": "max_iter", "outlev": "print_level"}
# These address AMPL's library, Pyomo and WaterTAP's wrapper.
_NOT_FOR_IPOPT = {
    "halt_on_ampl_error",
    "wantsol",
    "solver",
    "ignore_variable_scaling",
    "ignore_constraint_scaling",
}
_HSL = ("ma27", "ma28", "ma57", "ma77", "ma86", "ma97", "mc19", "hsllib")
_PATHS = ("output_file", "option_file_name")


def from_text(text: str) -> dict[str, str]:
    """The options of a string such as `"tol=1e-9 max_iter=50"`."""
    words = shlex.split(text)
    if len(words) == 1 and text.strip()[0] in "'\"":
        words = shlex.split(words[0])
    if stray := [word for word in words if "=" not in word]:
        raise ValueError(f"Solver options have the form name=value, which '{stray[0]}' in '{text}' has not.")
    return dict(word.split("=", 1) for word in words)


def _from_file(path: Path) -> dict[str, str]:
    lexer = shlex.shlex(path.read_text("utf-8"), posix=True)
    lexer.whitespace_split, lexer.escape = True, ""
    words = list(lexer)
    if len(words) % 2:
        raise ValueError(f"The options file {path} holds a name without a value.")
    return dict(zip(words[::2], words[1::2], strict=True))


def _typed(name: str, given: object) -> Setting:
    if isinstance(given, bool | np.bool_):
        return "yes" if given else "no"
    text = str(given).strip()
    if name not in _PATHS:
        with suppress(ValueError):
            return int(text) if abs(int(text)) < 2**31 else float(text)
        with suppress(ValueError):
            return float(text.lower().replace("d", "e"))  # IPOPT also reads Fortran's 1d-8.
    return text


@lru_cache(maxsize=256)
def _check(name: str, setting: Setting) -> None:
    x = ca.SX.sym("x")
    try:
        ca.nlpsol("trial", "ipopt", {"x": x, "f": x}, {"ipopt": QUIET | {name: setting}})
    except RuntimeError as error:
        if "No such IPOPT option" in str(error):
            raise ValueError(f"IPOPT has no option '{name}'.") from None
        raise ValueError(f"IPOPT rejects the value {setting!r} of its option '{name}'.") from None


def translated(given: Mapping[str, Any]) -> dict[str, Setting]:
    """Checked options for CasADi's IPOPT. As with Pyomo's `ipopt`, those of an options file win."""
    plain = {name: setting for name, setting in given.items() if setting is not None}
    filed = {name[3:]: plain.pop(name) for name in list(plain) if name.startswith("OF_")}
    named = plain.pop("option_file_name", None)
    if named and not Path(named).is_file():
        raise ValueError(f"The options file {named}, named by option_file_name, does not exist.")
    if named or (named is None and not filed and Path("ipopt.opt").is_file()):
        filed = _from_file(Path(named or "ipopt.opt")) | filed
    options: dict[str, Setting] = {}
    for spelling, setting in [*plain.items(), *filed.items()]:
        name = _AMPL_NAMES.get(spelling.lower(), spelling.lower())
        options[name] = _typed(name, setting)
    for name, setting in list(options.items()):
        # This build has no HSL routines, so a request for one gets IPOPT's default.
        if name in _NOT_FOR_IPOPT or name.startswith(_HSL) or str(setting).lower() in _HSL:
            del options[name]
        elif name not in _PATHS:
            _check(name, setting)
    # The factors are applied before IPOPT sees the problem.
    if options.get("nlp_scaling_method") == "user-scaling":
        options["nlp_scaling_method"] = "none"
    return options


@contextmanager
def appending_log(options: Mapping[str, Setting]) -> Iterator[dict[str, Setting]]:
    """Options for one pass, whose log is then added to `output_file`. IPOPT itself would overwrite it."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        part = Path(folder, "pass.log")
        yield {**options, "output_file": str(part)}
        with open(str(options["output_file"]), "ab") as log:
            log.write(part.read_bytes())
