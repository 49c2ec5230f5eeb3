"""The warnings that every study gives: inputs that are probably not meant, and plants that could not work."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sbr_idaes.dynamics.plausibility import Bound, out_of_bounds
from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.dynamics.real_time import needs_real_time
from sbr_idaes.numerics.templates import Array, Term
from sbr_idaes.properties.feeds import temperature_is_stated
from sbr_idaes.properties.foreign_checks import package_warnings
from sbr_idaes.quantities import ZERO_CELSIUS
from sbr_idaes.results.readout import Readout
from sbr_idaes.unit_models.reactor import value_or_none


@dataclass
class Visited:
    """States that a study reports, one row for each, with their parameters. An SBR's start its cycles."""

    states: Array
    parameters: Array
    place: Callable[[int], str]
    """Where a row is, such as "At 12 h"."""
    is_course: bool = False
    """The rows follow a given start, which need not itself be plausible."""
    outputs: Array | None = None
    """The results of the cycles that end at the states. Without them, a cycle starts from each."""

    @classmethod
    def of(cls, points: Sequence[tuple[Array, Array, str]]) -> "Visited":
        states, parameters = (np.array([point[k] for point in points]) for k in (0, 1))
        return cls(states, parameters, lambda row: points[row][2])


def cautions(readout: Readout, visited: Visited | None = None) -> list[str]:
    """All warnings for the states that were visited, or else for the one that the model holds."""
    found = kinetics_cautions(readout) + input_cautions(readout) + plant_cautions(readout, visited)
    averaged = "This study takes an SBR's effluent as its mean over a cycle, and not in pulses."
    return found + [averaged] * needs_real_time(readout.plant)


def kinetics_cautions(readout: Readout) -> list[str]:
    """What the kinetics leave out."""
    found, reactors = [], readout.plant.reactors
    if not readout.plant.groups:
        found.append("kinetics.biomass names no population, so washout is neither noticed nor avoided.")
    celsius, own = readout.feed.temperature.value - ZERO_CELSIUS, reactors[0].biology.reference_temperature
    if (
        abs(celsius - own) >= 0.5
        and temperature_is_stated(readout.feed)
        and not any(reactor.biology.follows_temperature for reactor in reactors)
    ):
        advice = (
            "This package takes no coefficients, so give parameters for that temperature, or use a library "
            'model with kinetics.temperature_coefficients = "standard".'
            if reactors[0].biology.is_foreign
            else 'Give kinetics.temperature_coefficients, as "standard" for a library model\'s published '
            "ones, or parameters for that temperature and kinetics.reference_temperature."
        )
        found.append(
            f"The rates do not depend on temperature, so they are not corrected to {celsius:.3g} °C from the "
            f"{own:.3g} °C of their constants. {advice}"
        )
    return found


def input_cautions(readout: Readout) -> list[str]:
    """Packages that mislead, and variables that are fixed outside their bounds."""
    plant = readout.plant
    biologies = {id(reactor.biology.reactions): reactor.biology for reactor in plant.reactors}
    found = [warning for biology in biologies.values() for warning in package_warnings(biology)]
    return found + out_of_bounds(plant.block)


def plant_cautions(
    readout: Readout, visited: Visited | None = None, newly: bool = False, units: Sequence[DynamicUnit] = ()
) -> list[str]:
    """One warning for each kind of bound that is passed, where it is passed most.

    With `newly`, only for those that hold in the first row, and where each is first passed.
    """
    plant = readout.plant
    bounds = bounds_of(readout, units)
    terms = bounded_terms(bounds)
    if visited is None:
        numbers = np.array([[value_or_none(term) for term in terms]], dtype=float)
    elif len(visited.states):
        numbers = plant.observe(terms, visited.states, visited.parameters, visited.outputs)
    else:
        return []
    values, limits = numbers[:, ::2], numbers[:, 1::2]
    excess = np.nan_to_num((values - limits) * [1 if bound.is_upper else -1 for bound in bounds])
    excess -= 1e-9 * np.abs(np.nan_to_num(limits))
    found = []
    for columns in _by_kind(bounds):
        by_row = excess[:, columns].max(axis=1)
        if (
            visited is not None
            and visited.is_course
            and bounds[columns[0]].kind in ("alkalinity", "overloaded")
        ):
            by_row[: np.argmax(by_row <= 0)] = 0  # A start may name no alkalinity, and has not settled.
        if by_row.max() > 0 and not (newly and by_row[0] > 0):
            row = int(np.argmax(by_row > 0 if newly else by_row))
            column = columns[int(np.argmax(excess[row, columns]))]
            warning = bounds[column].warning(float(values[row, column]), readout.units)
            found.append(
                warning if visited is None or not np.ptp(by_row) else f"{visited.place(row)}: {warning}"
            )
    return found


def bounds_of(readout: Readout, units: Sequence[DynamicUnit] = ()) -> list[Bound]:
    """Of some units, or else of all."""
    return [bound for unit in units or readout.plant.units for bound in unit.plausible(readout.t)]


def bounded_terms(bounds: Sequence[Bound]) -> list[Term]:
    """What `plant_cautions` observes."""
    return [term for bound in bounds for term in (bound.value, bound.limit)]


def _by_kind(bounds: Sequence[Bound]) -> list[list[int]]:
    columns: dict[str, list[int]] = {}
    for column, bound in enumerate(bounds):
        columns.setdefault(bound.kind, []).append(column)
    return list(columns.values())


def negative_measures(lowest: Mapping[str, float], size: Mapping[str, float], verb: str = "is") -> list[str]:
    """A warning for each measure whose lowest value is clearly below zero, beside its size."""
    return [
        f"The measure {name} {verb} below zero. The kinetics may not hold that far."
        for name, amount in lowest.items()
        if amount < -1e-6 * size[name]
    ]
