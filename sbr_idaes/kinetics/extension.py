"""What a user adds to a library model, checked against that model and merged into one matrix."""

from collections.abc import Collection, Mapping
from typing import Annotated

from pydantic import Field

from sbr_idaes.errors import InputError, listed, shorten, unknown_name
from sbr_idaes.kinetics.expression import names_in, parse
from sbr_idaes.kinetics.matrix import DEATH_RATE, MAX_ENTRIES, Entries, Gases, MatrixTable, Names
from sbr_idaes.schema import Amount, Table

_COMPONENT_KEYS = ("soluble", "particulate", "biomass")


class _AddedProcess(Table):
    rate: Amount | None = None
    stoichiometry: Entries


class ExtensionTable(Table):
    """The keys of a matrix that add to a library model."""

    description: str = ""
    source: str = ""
    soluble: Names = []
    particulate: Names = []
    biomass: Names = []
    oxygen: str | None = None
    alkalinity: str | None = None
    definitions: Entries = {}
    processes: Annotated[dict[str, _AddedProcess], Field(max_length=MAX_ENTRIES)] = {}
    measures: Entries = {}
    gases: Gases = {}

    def expressions(self) -> dict[str, float | str]:
        """Each expression, by its place in a case file."""
        found = {f"kinetics.definitions.{name}": source for name, source in self.definitions.items()}
        found |= {f"kinetics.measures.{name}": source for name, source in self.measures.items()}
        for name, process in self.processes.items():
            place = f"kinetics.processes.{name}"
            found |= {} if process.rate is None else {f"{place}.rate": process.rate}
            found |= {f"{place}.stoichiometry.{j}": entry for j, entry in process.stoichiometry.items()}
        return found


def merged(
    library: MatrixTable, added: ExtensionTable, new_parameters: Mapping[str, float | str]
) -> dict[str, object]:
    """The keys of the whole matrix. Each expression is still in the units of whoever wrote it."""
    _check_parameters_are_used(library, added, new_parameters)
    _check_names_are_new(library, added, new_parameters)
    processes = _processes(library, added)
    _check_measures(library, added)
    return {
        "description": added.description or library.description,
        "source": added.source or library.source,
        **{key: getattr(library, key) + getattr(added, key) for key in _COMPONENT_KEYS},
        **{key: _role(key, library, added) for key in ("oxygen", "alkalinity")},
        "parameters": library.parameters | dict(new_parameters),
        "definitions": library.definitions | added.definitions,
        "processes": processes,
        "measures": library.measures | added.measures,
        "gases": {name: gas.model_dump() for name, gas in (library.gases | added.gases).items()},
        "reference_temperature": library.reference_temperature,
    }


def components_of(table: MatrixTable | ExtensionTable) -> list[str]:
    return [*table.soluble, *table.particulate, *table.biomass]


def _check_parameters_are_used(library: MatrixTable, added: ExtensionTable, new: Collection[str]) -> None:
    """Only its use tells a new parameter from a misspelt one of the library."""
    used = [name for place, source in added.expressions().items() for name in names_in(parse(source, place))]
    others = {"temperature", *components_of(library), *components_of(added)}
    others |= {*library.definitions, *library.measures, *added.definitions, *added.measures}
    known = dict.fromkeys([*library.parameters, *(name for name in used if name not in others)])
    for name in (name for name in new if name not in used):
        error = unknown_name("kinetics.parameters", "parameter", name, known)
        raise InputError(f"{error} A new one must be used by an added expression.") if used else error


def _check_names_are_new(library: MatrixTable, added: ExtensionTable, parameters: Collection[str]) -> None:
    taken = dict.fromkeys(components_of(library), "component") | dict.fromkeys(library.measures, "measure")
    taken |= dict.fromkeys(library.parameters, "parameter") | dict.fromkeys(library.definitions, "definition")
    new = {key: getattr(added, key) for key in (*_COMPONENT_KEYS, "definitions")}
    new |= {"parameters": parameters, "measures": [m for m in added.measures if m not in library.measures]}
    for key, names in new.items():
        for name in (name for name in names if name in taken):
            raise InputError(
                f"kinetics.{key}: '{name}' is already a {taken[name]} of the library model. "
                "List only what is new, under names of its own."
            )
    # Stages read this parameter in the library's unit of time, and added ones are kept in the user's.
    if DEATH_RATE in parameters:
        raise InputError(
            f"kinetics.parameters.{DEATH_RATE}: this name is kept for the death rate that gives a stage its "
            "viability, which cannot be added to a library model. Choose another name."
        )


def _role(key: str, library: MatrixTable, added: ExtensionTable) -> str | None:
    """The component that is the oxygen, or the alkalinity."""
    own: str | None = getattr(library, key)
    given: str | None = getattr(added, key)
    if given is None or given == own:
        return own
    if own is not None:
        raise InputError(f"kinetics.{key}: the library model already has {own} as its {key}.")
    if given not in added.soluble:
        raise unknown_name(f"kinetics.{key}", "added soluble component", given, added.soluble)
    return given


def _processes(library: MatrixTable, added: ExtensionTable) -> dict[str, dict[str, object]]:
    rates = {name: process.rate for name, process in library.processes.items()}
    rows = {name: process.stoichiometry for name, process in library.processes.items()}
    for name, process in added.processes.items():
        place = f"kinetics.processes.{shorten(name)}"
        if process.rate is None and name not in rates:
            error = unknown_name(place, "library process", name, library.processes)
            raise InputError(f"{error} A new process needs a rate.")
        if process.rate is not None and name in rates:
            raise InputError(
                f"{place}.rate: the library model has this process, and its rate cannot be replaced. "
                "Leave the rate out to add entries to its row, or give a new process another name."
            )
        for j in (j for j in process.stoichiometry if j in rows.get(name, ())):
            raise InputError(
                f"{place}.stoichiometry.{j}: the library model has this entry, and it cannot be replaced. "
                "Change its parameters, or write a matrix of your own."
            )
        if process.rate is not None:
            rates[name] = process.rate
        rows[name] = rows.get(name, {}) | process.stoichiometry
    return {name: {"rate": rates[name], "stoichiometry": rows[name]} for name in rates}


def _check_measures(library: MatrixTable, added: ExtensionTable) -> None:
    """Nothing tells what a new component is made of, so the user must say what it adds to each measure."""
    held = {name: names_in(parse(text, f"kinetics.measures.{name}")) for name, text in added.measures.items()}
    components, solids = components_of(added), [*added.particulate, *added.biomass]
    for name in (name for name in held if name in library.measures and name not in held[name]):
        raise InputError(
            f"kinetics.measures.{name}: the library model has this measure. "
            f'Add to it by its own name, as in {name} = "{name} + {next(iter(components), "...")}".'
        )
    open_to_change = [name for name in library.measures if (solids if name == "TSS" else components)]
    if unstated := [name for name in open_to_change if name not in held]:
        first = unstated[0]
        example = (solids if first == "TSS" else components)[0]
        raise InputError(
            f"kinetics.measures: say what the new components add to {listed(unstated)}. "
            f'Write {first} = "{first} + {shorten(example)}" with the right weight, '
            f'or {first} = "{first}" if they add nothing.'
        )
    if "TSS" not in held:
        return
    own_solids = [*library.particulate, *library.biomass]
    if "TSS" not in library.measures and not set(own_solids) & set(held["TSS"]):
        raise InputError(
            "kinetics.measures.TSS: the library model has no TSS to add to, so give the whole sum, with "
            f"{listed(own_solids)}. Without this measure the solids are the sum of all particulates."
        )
    for j in (shorten(j) for j in solids if j not in held["TSS"]):
        raise InputError(
            f"kinetics.measures.TSS: it leaves out the new solid {j}. Add it with its weight, "
            f'or as "0 * {j}" if it weighs nothing.'
        )
