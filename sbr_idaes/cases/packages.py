"""A case's [kinetics] as IDAES property and reaction packages."""

from collections.abc import Collection, Mapping

from idaes.core import FlowsheetBlockData, StateBlockData
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.network.port import PortData

from sbr_idaes.cases.overrides import as_toml
from sbr_idaes.cases.tables import LibraryTable, RawTable
from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.kinetics import library
from sbr_idaes.kinetics.expression import finite_value
from sbr_idaes.kinetics.extension import ExtensionTable
from sbr_idaes.kinetics.matrix import Kinetics, MatrixTable
from sbr_idaes.kinetics.sheet_parts import for_sheet
from sbr_idaes.properties import watertap
from sbr_idaes.properties.bio_properties import BioParameterBlock
from sbr_idaes.properties.bio_reactions import BioReactionParameterBlock, BioReactionParameterData
from sbr_idaes.properties.biology import parameters_of
from sbr_idaes.properties.streams import StreamLayout
from sbr_idaes.quantities import Units, measure_of
from sbr_idaes.schema import validate
from sbr_idaes.unit_models.reactor import value_or_none


def add_kinetics(
    flowsheet: FlowsheetBlockData,
    kinetics: str | Mapping[str, object],
    units: Units | None = None,
    *,
    measured: Collection[str] | None = None,
) -> None:
    """Give a flowsheet the property package `properties` and the reaction package `reactions`.

    Args:
        flowsheet: An IDAES `FlowsheetBlock`.
        kinetics: A library model's name, such as "asm1" or "watertap:asm1", or the keys of a case
            file's [kinetics].
        units: Those of bare numbers in `kinetics`. By default h, m³ and g/m³.
        measured: The laboratory sheet that `fix_measured_feed` will take, or its names. A matrix gains the
            components that the sheet needs, such as mineral solids.
    """
    if not isinstance(flowsheet, FlowsheetBlockData):
        raise InputError(f"flowsheet: give a FlowsheetBlock, such as m.fs, not a {type(flowsheet).__name__}.")
    if taken := [name for name in ("properties", "reactions") if flowsheet.component(name) is not None]:
        raise InputError(f"flowsheet: {flowsheet.name} already has a component named {taken[0]}.")
    if not isinstance(kinetics, str | Mapping):
        raise InputError(
            f"kinetics: give a library model's name or a table of keys, not a {type(kinetics).__name__}."
        )
    table = {"library": kinetics} if isinstance(kinetics, str) else as_toml(kinetics, "kinetics")
    Packages(flowsheet, table, units or Units(), measured)


def measures_of(port: PortData, time: float = 0) -> dict[str, NumericValue]:
    """A stream's lumped measures, such as COD, TSS and TN, as Pyomo expressions in kg/m³.

    The names are those of a case's paths, for WaterTAP's packages too.

    Args:
        port: An inlet or outlet of any unit, such as `fs.sbr.effluent`.
        time: A point of the flowsheet's time, in its own time units.
    """
    name = getattr(port, "name", type(port).__name__)
    if not isinstance(port, PortData) or "flow_vol" not in port.vars:
        raise InputError(f"port: give a port with flow_vol, such as fs.sbr.effluent, not {name}.")
    if time not in port.flow_vol:
        raise InputError(f"time: {time} is not a time point of {name}.")
    state = port.flow_vol[time].parent_block()
    if not isinstance(state, StateBlockData):
        raise InputError(f"port: {name} has no state block of its own. Give the port that it feeds.")
    return StreamLayout(state).measures(state)


def add_packages(flowsheet: FlowsheetBlockData, table: RawTable, units: Units) -> None:
    """Add `properties` and `reactions` to a flowsheet."""
    Packages(flowsheet, table, units)


class Packages:
    """A flowsheet's property and reaction packages, whose parameters can take other values."""

    def __init__(
        self,
        flowsheet: FlowsheetBlockData,
        table: RawTable,
        units: Units,
        measured: Collection[str] | None = None,
    ) -> None:
        kinetics = read_kinetics(table, units)
        if isinstance(kinetics, Kinetics):
            kinetics = for_sheet(kinetics, measured)
            flowsheet.properties, reactions = BioParameterBlock(kinetics=kinetics), BioReactionParameterBlock
        else:
            properties, reactions = watertap.package_classes(kinetics.library)
            flowsheet.properties = properties()
        flowsheet.reactions = reactions(property_package=flowsheet.properties)
        self._reactions, self._units = flowsheet.reactions, units
        self.parameters: dict[str, VarData] = parameters_of(flowsheet.reactions)
        self._as_built = {name: variable.value for name, variable in self.parameters.items()}
        self._set(kinetics)
        self._applied: RawTable | None = table

    def apply(self, table: RawTable) -> None:
        """Take the parameters of a table that states the same model."""
        if table != self._applied:
            self._applied = None  # A refused value leaves some of the others set.
            self._set(read_kinetics(table, self._units))
            self._applied = table

    def _set(self, kinetics: Kinetics | LibraryTable) -> None:
        for name, variable in self.parameters.items():
            value = (
                kinetics.parameters[name].value if isinstance(kinetics, Kinetics) else self._as_built[name]
            )
            variable.set_value(value, skip_validation=True)
        for name, amount in kinetics.parameters.items() if isinstance(kinetics, LibraryTable) else ():
            if name not in self.parameters:
                raise unknown_name("kinetics.parameters", "parameter", name, self.parameters)
            number = checked_parameter(
                self._reactions, name, amount, self._units, f"kinetics.parameters.{name}"
            )
            self.parameters[name].set_value(number, skip_validation=True)


def read_kinetics(table: RawTable, units: Units) -> Kinetics | LibraryTable:
    """The checked matrix, or else the table of one of WaterTAP's models."""
    keys = ["library", *MatrixTable.model_fields]
    for key in (str(key) for key in table if key not in keys):
        raise unknown_name(f"kinetics.{key[:60]}", "key", key, keys)
    if "library" not in table:
        if isinstance(table.get("temperature_coefficients"), str):
            raise InputError(
                "kinetics.temperature_coefficients: only a library model has standard ones. "
                "Give a table by parameter."
            )
        return Kinetics(table, units)
    extension = {key: value for key, value in table.items() if key in ExtensionTable.model_fields}
    own = {key: table[key] for key in table if key not in extension}
    is_word = isinstance(own.get("temperature_coefficients"), str)
    word = own.pop("temperature_coefficients") if is_word else None
    given = validate(LibraryTable, own, "kinetics")
    if given.library in watertap.MODELS:
        if extension:
            raise InputError(
                f"kinetics.{next(iter(extension))}: WaterTAP's packages cannot be extended. "
                'Extend library = "asm1", or write a matrix of your own.'
            )
        if is_word or given.temperature_coefficients or given.reference_temperature is not None:
            raise InputError("kinetics.temperature_coefficients: WaterTAP's packages do not take them.")
        return given
    if given.library not in library.names():
        raise unknown_name("kinetics.library", "model", given.library, [*library.names(), *watertap.MODELS])
    return library.load(
        given.library,
        given.parameters,
        units=units,
        temperature_coefficients=word if is_word else given.temperature_coefficients,
        reference_temperature=given.reference_temperature,
        extension=extension,
    )


def checked_parameter(reactions: BlockData, name: str, given: float | str, units: Units, place: str) -> float:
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


def parameter_value(variable: VarData, given: float | str, units: Units, place: str) -> float:
    """A user's value for a kinetic parameter, in its variable's units."""
    return units.read(given, measure_of(variable.get_units())[1], place) / units.per(variable.get_units())
