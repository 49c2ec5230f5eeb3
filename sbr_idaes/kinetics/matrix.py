"""The stoichiometric (Gujer) matrix: components, parameters and processes, checked and parsed."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Annotated, Any

from pydantic import Field

from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.kinetics.expression import (
    FUNCTIONS,
    Operation,
    Tree,
    finite_value,
    names_in,
    nodes,
    parse,
    substitute,
)
from sbr_idaes.kinetics.regularise import has_no_minus, regularise, saturation_divisors
from sbr_idaes.quantities import CONCENTRATION, NUMBER, Dimension, Units, read_quantity
from sbr_idaes.schema import Amount, Table, validate

MAX_COMPONENTS = 100
MAX_ENTRIES = 500
MAX_TERMS = 3000
MAX_EXPANDED_DEPTH = 150
MAX_SINGULAR_NESTING = 6

DEATH_RATE = "k_N"
"""A matrix that has this parameter gives each stage a viability, whether or not a process holds it."""

_NAME = re.compile(r"[A-Za-z]\w{0,39}", re.ASCII)
_RESERVED = {*FUNCTIONS, "temperature", "H2O", "Liq"}
Names = Annotated[list[str], Field(max_length=MAX_COMPONENTS)]
Entries = Annotated[dict[str, Amount], Field(max_length=MAX_ENTRIES)]


class _ProcessTable(Table):
    rate: Amount
    stoichiometry: Entries


class GasTable(Table):
    kla_ratio: Annotated[float, Field(ge=0, le=100)]
    saturation: Amount = 0.0


Gases = Annotated[dict[str, GasTable], Field(max_length=MAX_COMPONENTS)]


class MatrixTable(Table):
    """The keys of a matrix, in a case file's [kinetics] or in the library."""

    description: str = ""
    source: str = ""
    soluble: Names = []
    particulate: Names = []
    biomass: Names = []
    oxygen: str | None = None
    alkalinity: str | None = None
    parameters: Entries = {}
    definitions: Entries = {}
    processes: Annotated[dict[str, _ProcessTable], Field(max_length=MAX_ENTRIES)] = {}
    measures: Entries = {}
    gases: Gases = {}
    reference_temperature: float = 20.0
    temperature_coefficients: dict[str, Annotated[float, Field(gt=0.5, lt=2)]] = {}


@dataclass(frozen=True)
class Parameter:
    """A value in `units`, or else in the matrix's. A bare number counts as a pure number."""

    value: float
    dimension: Dimension = NUMBER
    units: Units | None = None


def read_parameter(name: str, given: float | str, units: Units) -> Parameter:
    if not isinstance(given, str):
        return Parameter(given)
    value, dimension = read_quantity(given, f"kinetics.parameters.{name}")
    return Parameter(value / units.size(dimension or NUMBER), dimension or NUMBER)


@dataclass(frozen=True)
class Gas:
    """A soluble that air strips at `kla_ratio` times oxygen's kLa, toward `saturation` in kg/m³."""

    kla_ratio: float
    saturation: float


def read_gas(name: str, given: GasTable, units: Units) -> Gas:
    place = f"kinetics.gases.{name}.saturation"
    saturation = units.read(given.saturation, CONCENTRATION, place) * units.size(CONCENTRATION)
    if not saturation >= 0:
        raise InputError(f"{place}: it cannot be negative.")
    return Gas(given.kla_ratio, saturation)


@dataclass(frozen=True)
class Process:
    """A row of the matrix. Its coefficients depend on parameters alone."""

    rate: Tree
    stoichiometry: dict[str, Tree]


class Kinetics:
    """A checked matrix, with definitions written out and rate laws made smooth at zero.

    Args:
        table: The keys of a case file's [kinetics].
        units: Those of its bare numbers, and of the concentrations and rates in its expressions. By default
            h, m³ and g/m³.
        values: Numbers in `units` that replace those of some parameters, by name.
    """

    def __init__(
        self, table: Mapping[str, Any], units: Units | None = None, values: Mapping[str, float] | None = None
    ) -> None:
        given = validate(MatrixTable, dict(table), "kinetics")
        self.units = units or Units()
        self.description, self.source = given.description, given.source
        self.soluble = tuple(given.soluble)
        self.biomass = tuple(given.biomass)
        self.particulate = (*given.particulate, *given.biomass)
        self.components = (*self.soluble, *self.particulate)
        self.oxygen, self.alkalinity = given.oxygen, given.alkalinity
        _check_names(given)
        self.parameters = {name: self._parameter(name, value) for name, value in given.parameters.items()}
        self.parameters |= {
            name: replace(self.parameters[name], value=v) for name, v in (values or {}).items()
        }
        self.gases = {name: self._gas(name, gas) for name, gas in given.gases.items()}
        self.reference_temperature = given.reference_temperature
        self.temperature_coefficients = given.temperature_coefficients

        self._definitions: dict[str, Tree] = {}
        for name, source in given.definitions.items():
            self._definitions[name] = self._read(source, f"kinetics.definitions.{name}")
        self.definitions = {name: self._rate_law(tree) for name, tree in self._definitions.items()}
        self.measures = {
            name: self._read(source, f"kinetics.measures.{name}") for name, source in given.measures.items()
        }
        self.processes: dict[str, Process] = {}
        for name, process in given.processes.items():
            self._add_process(name, process)
        in_rates = {name for process in self.processes.values() for name in names_in(process.rate)}
        for name in (name for name in self.temperature_coefficients if name not in in_rates):
            raise InputError(
                f"kinetics.temperature_coefficients.{name}: it is in no rate, so it would change nothing."
            )

    def parts_of(self, population: str) -> list[str]:
        """Solids that belong to a population's cells: they set its growth, and it does not eat them."""
        growth = [p for p in self.processes.values() if population in p.stoichiometry]
        made = [p for p in self.processes.values() if population in names_in(p.rate)]
        return [
            part
            for part in self.particulate
            if part not in self.biomass
            and any(part in names_in(p.rate) and part not in p.stoichiometry for p in growth)
            and any(part in p.stoichiometry for p in made)
        ]

    def idle_parameters(self) -> list[str]:
        """The parameters that no rate, coefficient, definition or measure holds."""
        trees = [*self.definitions.values(), *self.measures.values()]
        trees += [tree for p in self.processes.values() for tree in (p.rate, *p.stoichiometry.values())]
        used = {name for tree in trees for name in names_in(tree)}
        return [name for name in self.parameters if name not in used]

    def _parameter(self, name: str, given: float | str) -> Parameter:
        return read_parameter(name, given, self.units)

    def _gas(self, name: str, given: GasTable) -> Gas:
        return read_gas(name, given, self.units)

    def _parse(self, source: float | str, place: str) -> Tree:
        return parse(source, place)

    def _add_process(self, name: str, process: _ProcessTable) -> None:
        place = f"kinetics.processes.{name}"
        rate = self._read(process.rate, f"{place}.rate")
        constant = {}
        for component, source in process.stoichiometry.items():
            if component not in self.components:
                raise unknown_name(f"{place}.stoichiometry", "component", component, self.components)
            coefficient = self._read(source, f"{place}.stoichiometry.{component}")
            match coefficient:
                # As in -1 / Y. A parameter may be negative, but here that would turn use into production.
                case Operation("/", (Operation("negate", _), str(divisor))) if (
                    divisor in self.parameters and self.parameters[divisor].value < 0
                ):
                    raise InputError(
                        f"kinetics.parameters.{divisor}: it cannot be negative, since that reverses the sign "
                        f"of {place}.stoichiometry.{component}."
                    )
            if all(used in self.parameters for used in names_in(coefficient)):
                if warmed := set(names_in(coefficient)) & set(self.temperature_coefficients):
                    raise InputError(
                        f"kinetics.temperature_coefficients.{min(warmed)}: it is in "
                        f"{place}.stoichiometry.{component}, and only rates take such a coefficient."
                    )
                constant[component] = coefficient
            else:
                # IDAES has one set of coefficients for all states, so this entry gets a row of its own.
                varying = self._rate_law(Operation("*", (coefficient, rate)))
                self.processes[f"{name}.{component}"] = Process(varying, {component: 1.0})
        self.processes[name] = Process(self._rate_law(rate), constant)

    def _rate_law(self, tree: Tree) -> Tree:
        warming = Operation("-", ("temperature", self.reference_temperature))
        corrected: dict[str, Tree] = {
            name: Operation("*", (name, Operation("**", (coefficient, warming))))
            for name, coefficient in self.temperature_coefficients.items()
        }
        return regularise(substitute(tree, corrected), self.components)

    def _read(self, source: float | str, place: str) -> Tree:
        tree = self._parse(source, place)
        known = [*self.components, *self.parameters, *self._definitions, "temperature"]
        for name in names_in(tree):
            if name not in known:
                raise unknown_name(place, "name", name, known)
        tree = substitute(tree, self._definitions)
        _check_size(tree, place)
        self._check_defined(tree, place)
        return tree

    def _check_defined(self, tree: Tree, place: str) -> None:
        values = {name: parameter.value for name, parameter in self.parameters.items()}

        def at(term: Tree, level: float) -> float | None:
            levels = {name: level * (1 + 0.01 * k) for k, name in enumerate(self.components)}
            return finite_value(term, values | levels | {"temperature": 20.5})

        def culprits(term: Tree) -> str:
            suspect = [name for name in names_in(term) if name in values and values[name] <= 0]
            return "".join(f" Check kinetics.parameters.{name} = {values[name]:g}." for name in suspect)

        if all(at(tree, level) is None for level in (1e-3, 1.0, 1e3)):
            raise InputError(f"{place}: the expression has no finite value.{culprits(tree)}")
        if (
            place.endswith(".rate")
            and has_no_minus(tree)
            and all((at(tree, level) or 0) < 0 for level in (1e-3, 1e3))
        ):
            raise InputError(f"{place}: the rate is always negative.{culprits(tree)}")
        for divisor in saturation_divisors(tree, self.components):
            if culprits(divisor) and (at(divisor, 1e-12) or 0) * (at(divisor, 1e12) or 0) < 0:
                raise InputError(f"{place}: it divides by zero at some concentration.{culprits(divisor)}")


def _check_size(tree: Tree, place: str) -> None:
    too_large = sum(1 for _ in islice(nodes(tree), MAX_TERMS + 1)) > MAX_TERMS
    level, depth = [tree], 0
    while level and not too_large:
        level, depth = [a for node in level if isinstance(node, Operation) for a in node.arguments], depth + 1
    if too_large or depth > MAX_EXPANDED_DEPTH:
        raise InputError(
            f"{place}: with its definitions written out, the expression has more than {MAX_TERMS} terms "
            f"or is nested more than {MAX_EXPANDED_DEPTH} levels deep."
        )
    if _singular_nesting(tree) > MAX_SINGULAR_NESTING:
        raise InputError(
            f"{place}: powers, roots and divisors are nested more than {MAX_SINGULAR_NESTING} levels deep."
        )


def _singular_nesting(tree: Tree) -> int:
    """Smoothing repeats a base or a divisor, so each level of them doubles the size of a law."""
    if not isinstance(tree, Operation):
        return 0
    repeated = {"**": 0, "sqrt": 0, "/": 1}.get(tree.symbol)
    return max(_singular_nesting(a) + (k == repeated) for k, a in enumerate(tree.arguments))


def _check_names(given: MatrixTable) -> None:
    taken: dict[str, str] = {}
    for key in "soluble", "particulate", "biomass", "parameters", "definitions", "measures":
        for name in getattr(given, key):
            if not _NAME.fullmatch(name) or name in _RESERVED:
                raise InputError(
                    f"kinetics.{key}: '{shorten(name)}' cannot be a name. Use up to 40 ASCII letters, digits "
                    f"and underscores, a letter first, and none of {', '.join(sorted(_RESERVED))}."
                )
            if name in taken:
                raise InputError(f"kinetics.{key}: '{name}' is already in kinetics.{taken[name]}.")
            if name == "flow" and key not in ("parameters", "definitions"):
                raise InputError(f"kinetics.{key}: 'flow' cannot be a name, since effluent.flow is the flow.")
            taken[name] = key
    count = len(given.soluble) + len(given.particulate) + len(given.biomass)
    if not 1 <= count <= MAX_COMPONENTS:
        raise InputError(
            f"kinetics: name a library, or list 1 to {MAX_COMPONENTS} components "
            "under soluble, particulate and biomass."
        )
    if not given.processes:
        raise InputError("kinetics.processes: at least one process is required.")
    _check_known("oxygen", "soluble component", [given.oxygen], given.soluble)
    _check_known("gases", "soluble component", given.gases, given.soluble)
    for name in given.gases.keys() & {given.oxygen, given.alkalinity}:
        raise InputError(f"kinetics.gases.{name}: the oxygen and the alkalinity cannot be stripped as gases.")
    if given.gases and given.oxygen is None:
        raise InputError("kinetics.gases: only aeration strips them, so name kinetics.oxygen too.")
    _check_known("alkalinity", "soluble component", [given.alkalinity], given.soluble)
    _check_known("temperature_coefficients", "parameter", given.temperature_coefficients, given.parameters)


def _check_known(key: str, kind: str, names: Collection[str | None], known: Collection[str]) -> None:
    for name in names:
        if name is not None and name not in known:
            raise unknown_name(f"kinetics.{key}", kind, name, known)
