"""Published kinetic models. Each is a TOML file in this folder, with its units and its source."""

import tomllib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files

from sbr_idaes.errors import InputError, listed, shorten, unknown_name
from sbr_idaes.kinetics.expression import evaluate, parse
from sbr_idaes.kinetics.extended_matrix import ExtendedKinetics
from sbr_idaes.kinetics.extension import ExtensionTable, merged
from sbr_idaes.kinetics.matrix import Kinetics, MatrixTable, Parameter
from sbr_idaes.quantities import Units
from sbr_idaes.schema import validate

__all__ = ["load", "names"]

_STANDARD = "standard_temperature_coefficients"


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(f.name.removesuffix(".toml") for f in files(__name__).iterdir() if f.name.endswith(".toml"))


def _text(name: str) -> str:
    return (files(__name__) / f"{name}.toml").read_text(encoding="utf-8")


@cache
def _standard_coefficients(name: str) -> Mapping[str, float]:
    """Each is a number, or arithmetic on the rates that were published for two temperatures."""
    given = tomllib.loads(_text(name)).get(_STANDARD, {})
    return {key: float(evaluate(parse(source, key), {})) for key, source in given.items()}


def _coefficients(name: str, given: Mapping[str, float] | str | None) -> dict[str, float]:
    place = "kinetics.temperature_coefficients"
    if not isinstance(given, str):
        return dict(given or {})
    if given != "standard":
        raise InputError(f"{place}: give \"standard\" or a table by parameter, not '{shorten(given)}'.")
    if not _standard_coefficients(name):
        raise InputError(
            f"{place}: the library has no published ones for '{name}', only for "
            f"{listed(list(filter(_standard_coefficients, names())))}. Give a table by parameter."
        )
    return dict(_standard_coefficients(name))


@cache
def _published(name: str) -> tuple[MatrixTable, Units, Mapping[str, Parameter]]:
    table = tomllib.loads(_text(name))
    table.pop(_STANDARD, None)
    units = Units(**table.pop("units", {}))
    return validate(MatrixTable, table), units, Kinetics(table, units).parameters


def load(
    name: str,
    parameters: Mapping[str, float | str] | None = None,
    *,
    units: Units | None = None,
    temperature_coefficients: Mapping[str, float] | str | None = None,
    reference_temperature: float | None = None,
    extension: Mapping[str, object] | None = None,
) -> Kinetics:
    """A library model.

    Args:
        name: One of `names()`.
        parameters: Those to change, and the new ones that `extension` uses, by name: numbers in `units`, or
            text such as "4 1/d".
        units: Those of bare numbers in `parameters` and `extension`. By default h, m³ and g/m³.
        temperature_coefficients: θ by parameter, which is then multiplied by θ^(T − reference).
            "standard" takes the model's published ones.
        reference_temperature: The °C at which the constants hold. By default the model's own.
        extension: Components, definitions, processes and measures to add, under the keys of a matrix.
    """
    if name not in names():
        raise unknown_name("kinetics.library", "model", name, names())
    published, own_units, defaults = _published(name)
    units, added = units or Units(), _read_extension({} if extension is None else extension)
    new = {key: given for key, given in (parameters or {}).items() if key not in defaults}
    table = merged(published, added, new)
    changed = {}
    for key, given in (parameters or {}).items():
        if key in new:
            continue
        dimension = defaults[key].dimension
        value = units.read(given, dimension, f"kinetics.parameters.{key}")
        if not value >= 0 and defaults[key].value >= 0:
            raise InputError(f"kinetics.parameters.{key}: it cannot be {given}.")
        changed[key] = value * units.size(dimension) / own_units.size(dimension)
    table["temperature_coefficients"] = _coefficients(name, temperature_coefficients)
    if reference_temperature is not None:
        table["reference_temperature"] = reference_temperature
    if not extension:
        return Kinetics(table, own_units, changed)
    return ExtendedKinetics(table, published, own_units, added, units, changed)


def _read_extension(extension: Mapping[str, object]) -> ExtensionTable:
    if not isinstance(extension, Mapping):
        raise InputError(f"extension: give a table of a matrix's keys, not a {type(extension).__name__}.")
    for key in extension:
        if key in MatrixTable.model_fields and key not in ExtensionTable.model_fields:
            raise InputError(f"extension.{key}: give it to load as the argument {key}.")
    return validate(ExtensionTable, dict(extension), "kinetics")
