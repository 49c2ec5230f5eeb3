"""Published kinetic models. Each is a TOML file in this folder, with its units and its source."""

import tomllib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files

from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.kinetics.extended_matrix import ExtendedKinetics
from sbr_idaes.kinetics.extension import ExtensionTable, merged
from sbr_idaes.kinetics.matrix import Kinetics, MatrixTable, Parameter
from sbr_idaes.quantities import Units
from sbr_idaes.schema import validate

__all__ = ["load", "names"]


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(f.name.removesuffix(".toml") for f in files(__name__).iterdir() if f.name.endswith(".toml"))


@cache
def _published(name: str) -> tuple[MatrixTable, Units, Mapping[str, Parameter]]:
    table = tomllib.loads((files(__name__) / f"{name}.toml").read_text(encoding="utf-8"))
    units = Units(**table.pop("units", {}))
    return validate(MatrixTable, table), units, Kinetics(table, units).parameters


def load(
    name: str,
    parameters: Mapping[str, float | str] | None = None,
    *,
    units: Units | None = None,
    temperature_coefficients: Mapping[str, float] | None = None,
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
    table["temperature_coefficients"] = dict(temperature_coefficients or {})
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
