"""A matrix in a library model's units, with additions that are written in the user's."""

from collections.abc import Mapping
from dataclasses import replace

from sbr_idaes.kinetics.expression import Operation, Tree, parse, substitute
from sbr_idaes.kinetics.extension import ExtensionTable, components_of
from sbr_idaes.kinetics.matrix import (
    Gas,
    GasTable,
    Kinetics,
    MatrixTable,
    Parameter,
    read_gas,
    read_parameter,
)
from sbr_idaes.quantities import CONCENTRATION, Dimension, Units

_REACTION_RATE = Dimension(time=-1, concentration=1)


class ExtendedKinetics(Kinetics):
    """An added expression sees every name in the user's units, and its result is converted back.

    Args:
        table: The merged matrix.
        library: The library model's own part of it, which is in `own_units`.
        added: The user's part, which is in `user_units`.
        values: Numbers in `own_units` that replace those of some library parameters.
    """

    def __init__(
        self,
        table: Mapping[str, object],
        library: MatrixTable,
        own_units: Units,
        added: ExtensionTable,
        user_units: Units,
        values: Mapping[str, float],
    ) -> None:
        self._library, self._own_units, self._user_units = library, own_units, user_units
        self._added_places = set(added.expressions())
        self._added_gases = set(added.gases)
        self._rate_places = {f"kinetics.processes.{name}.rate" for name in added.processes}
        self._in_user_units = self._names_in_user_units(added)
        super().__init__(table, own_units, values)

    def _names_in_user_units(self, added: ExtensionTable) -> dict[str, Tree]:
        library = self._library
        molar = library.alkalinity or added.alkalinity
        dimensions = {j: CONCENTRATION for j in components_of(library) + components_of(added) if j != molar}
        for name, given in library.parameters.items():
            dimensions[name] = read_parameter(name, given, self._own_units).dimension
        trees = {name: _scaled(name, self._to_user(dimension)) for name, dimension in dimensions.items()}
        # The library's definitions and measures hold no number that has a unit, so they are valid in any.
        for name, source in library.definitions.items():
            trees[name] = substitute(parse(source, name), trees)
        return trees

    def _to_user(self, dimension: Dimension) -> float:
        return self._own_units.size(dimension) / self._user_units.size(dimension)

    def _parameter(self, name: str, given: float | str) -> Parameter:
        if name in self._library.parameters:
            return super()._parameter(name, given)
        # A bare number cannot be converted, and a sweep may put one in the place of a quantity.
        return replace(read_parameter(name, given, self._user_units), units=self._user_units)

    def _gas(self, name: str, given: GasTable) -> Gas:
        return read_gas(name, given, self._user_units if name in self._added_gases else self._own_units)

    def _parse(self, source: float | str, place: str) -> Tree:
        tree = parse(source, place)
        if place not in self._added_places:
            return tree
        _, key, *_, last = place.split(".")
        names, factor = self._in_user_units, 1.0
        if key == "measures":
            factor = 1 / self._to_user(CONCENTRATION)
            if last in self._library.measures:
                names = names | {last: substitute(parse(self._library.measures[last], place), names)}
        elif place in self._rate_places:
            factor = 1 / self._to_user(_REACTION_RATE)
        elif key == "processes" and last == self.alkalinity:
            # Other entries are mass per mass, but this one is mol/m³ per unit of concentration.
            factor = self._to_user(CONCENTRATION)
        return _scaled(substitute(tree, names), factor)


def _scaled(tree: Tree, factor: float) -> Tree:
    return tree if factor == 1 else Operation("*", (factor, tree))
