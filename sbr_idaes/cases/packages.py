"""A case's [kinetics] as IDAES property and reaction packages."""

from typing import Any

from sbr_idaes.cases.tables import LibraryTable
from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.kinetics import library
from sbr_idaes.kinetics.expression import finite_value
from sbr_idaes.kinetics.matrix import Kinetics, MatrixTable
from sbr_idaes.properties import watertap
from sbr_idaes.properties.bio_properties import BioParameterBlock
from sbr_idaes.properties.bio_reactions import BioReactionParameterBlock, BioReactionParameterData
from sbr_idaes.properties.biology import parameters_of
from sbr_idaes.quantities import Units, measure_of
from sbr_idaes.schema import validate
from sbr_idaes.unit_models.reactor import value_or_none


def add_packages(flowsheet: Any, table: dict[str, Any], units: Units) -> None:
    """Add `properties` and `reactions` to a flowsheet."""
    kinetics = read_kinetics(table, units)
    if isinstance(kinetics, LibraryTable):
        _add_watertap(flowsheet, kinetics, units)
        return
    flowsheet.properties = BioParameterBlock(kinetics=kinetics)
    flowsheet.reactions = BioReactionParameterBlock(property_package=flowsheet.properties)


def read_kinetics(table: dict[str, Any], units: Units) -> Kinetics | LibraryTable:
    """The checked matrix, or else the table of one of WaterTAP's models."""
    if "library" not in table:
        for key in table:
            if key not in MatrixTable.model_fields:
                raise unknown_name(f"kinetics.{key[:60]}", "key", key, ["library", *MatrixTable.model_fields])
        return Kinetics(table, units)
    if clash := [key for key in table if key in MatrixTable.model_fields.keys() - LibraryTable.model_fields]:
        raise InputError(f"kinetics.{clash[0]}: give either a library or a matrix of your own, not both.")
    given = validate(LibraryTable, table, "kinetics")
    if given.library in watertap.MODELS:
        return given
    if given.library not in library.names():
        raise unknown_name("kinetics.library", "model", given.library, [*library.names(), *watertap.MODELS])
    return library.load(
        given.library,
        given.parameters,
        units=units,
        temperature_coefficients=given.temperature_coefficients,
        reference_temperature=given.reference_temperature,
    )


def _add_watertap(flowsheet: Any, given: LibraryTable, units: Units) -> None:
    if given.temperature_coefficients or given.reference_temperature is not None:
        raise InputError("kinetics.temperature_coefficients: WaterTAP's packages do not take them.")
    properties, reactions = watertap.package_classes(given.library)
    flowsheet.properties = properties()
    flowsheet.reactions = reactions(property_package=flowsheet.properties)
    known = parameters_of(flowsheet.reactions)
    for name, amount in given.parameters.items():
        place = f"kinetics.parameters.{name}"
        if name not in known:
            raise unknown_name("kinetics.parameters", "parameter", name, known)
        number = checked_parameter(flowsheet.reactions, name, amount, units, place)
        known[name].set_value(number, skip_validation=True)


def checked_parameter(reactions: Any, name: str, given: float | str, units: Units, place: str) -> float:
    """A value that a package's parameter can take: of the right sign, and dividing nothing by zero."""
    variable = parameters_of(reactions)[name]
    before, number = variable.value, parameter_value(variable, given, units, place)
    variable.set_value(number, skip_validation=True)
    undefined = any(value_or_none(c) is None for c in reactions.rate_reaction_stoichiometry.values())
    if isinstance(reactions, BioReactionParameterData):
        kinetics = reactions.config.property_package.config.kinetics
        values = {key: item.value for key, item in reactions.parameter.items()} | {"temperature": 20.5}
        samples = [values | dict.fromkeys(kinetics.components, level) for level in (1e-3, 0.7, 1e3)]
        undefined |= any(
            all(finite_value(process.rate, sample) is None for sample in samples)
            for process in kinetics.processes.values()
        )
    variable.set_value(before, skip_validation=True)
    if undefined or number < 0 <= before:
        raise InputError(f"{place}: it cannot be {given}.")
    return number


def parameter_value(variable: Any, given: float | str, units: Units, place: str) -> float:
    """A user's value for a kinetic parameter, in its variable's units."""
    return units.read(given, measure_of(variable.get_units())[1], place) / units.per(variable.get_units())
