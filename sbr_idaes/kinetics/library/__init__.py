"""Published kinetic models. Each is a TOML file in this folder, with its units and its source."""

import tomllib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.kinetics.matrix import Kinetics, Parameter
from sbr_idaes.quantities import Units

__all__ = ["load", "names"]


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(f.name.removesuffix(".toml") for f in files(__name__).iterdir() if f.name.endswith(".toml"))


@cache
def _published(name: str) -> tuple[Mapping[str, Any], Units, Mapping[str, Parameter]]:
    table = tomllib.loads((files(__name__) / f"{name}.toml").read_text(encoding="utf-8"))
    units = Units(**table.pop("units", {}))
    return table, units, Kinetics(table, units).parameters


def load(
    name: str,
    parameters: Mapping[str, float | str] | None = None,
    *,
    units: Units | None = None,
    temperature_coefficients: Mapping[str, float] | None = None,
    reference_temperature: float | None = None,
) -> Kinetics:
    """A library model.

    Args:
        name: One of `names()`.
        parameters: Those to change, by name: numbers in `units`, or text such as "4 1/d".
        units: Those of bare numbers in `parameters`. By default h, m³ and g/m³.
        temperature_coefficients: θ by parameter, which is then multiplied by θ^(T − reference).
        reference_temperature: The °C at which the constants hold. By default the model's own.
    """
    if name not in names():
        raise unknown_name("kinetics.library", "model", name, names())
    published, own_units, defaults = _published(name)
    table, units = dict(published), units or Units()
    changed = {}
    for key, given in (parameters or {}).items():
        if key not in defaults:
            raise unknown_name("kinetics.parameters", "parameter", key, defaults)
        dimension = defaults[key].dimension
        value = units.read(given, dimension, f"kinetics.parameters.{key}")
        if not value >= 0 and defaults[key].value >= 0:
            raise InputError(f"kinetics.parameters.{key}: it cannot be {given}.")
        changed[key] = value * units.size(dimension) / own_units.size(dimension)
    table["temperature_coefficients"] = dict(temperature_coefficients or {})
    if reference_temperature is not None:
        table["reference_temperature"] = reference_temperature
    return Kinetics(table, own_units, changed)
