"""The components that a matrix gains so that its feed can match a laboratory sheet.

The IWA models give slowly biodegradable substrate a fixed weight, and a fixed content of N and P. No real
sewage has just those. So each becomes a component that is made and hydrolysed with the substrate, as ASM1's
X_ND is. A feed with the model's own contents gives the model's own results.
"""

import copy
from collections.abc import Collection

from sbr_idaes.errors import InputError
from sbr_idaes.kinetics.expression import Operation, Tree, names_in, substitute
from sbr_idaes.kinetics.matrix import Kinetics, Process
from sbr_idaes.quantities import CONCENTRATION

SUBSTRATE, MINERAL, VOLATILE, NITROGEN, PHOSPHORUS = "X_S", "X_ISS", "X_VS", "X_ND", "X_PD"

_NUTRIENTS = {
    NITROGEN: (("TKN", "TN"), ("S_NH4", "S_NH"), 1 / 14),
    PHOSPHORUS: (("TP",), ("S_PO4",), -1.5 / 31),
}
"""Each part's measures, the ion that hydrolysis frees it as, and that ion's charge for each gram."""


class SheetKinetics(Kinetics):
    """A copy of a matrix with those components. `contents` has the model's own share of each in X_S."""

    def __init__(self, base: Kinetics, has_solids: bool) -> None:
        vars(self).update({name: copy.copy(item) for name, item in vars(base).items()})
        self.contents: dict[str, Tree] = {}
        self._on_substrate = [name for name, p in base.processes.items() if SUBSTRATE in p.stoichiometry]
        for part, (measures, ions, charge) in _NUTRIENTS.items():
            ion = next((j for j in ions if j in self.soluble), None)
            if ion and SUBSTRATE in names_in(self.measures.get(measures[0], 0.0)):
                per_unit = 1000 * self.units.size(CONCENTRATION)
                alkali = {self.alkalinity: charge * per_unit} if self.alkalinity else {}
                self._add_part(part, measures, {ion: 1.0, **alkali})
        if has_solids and "TSS" in self.measures:
            self.measures.setdefault("VSS", self.measures["TSS"])
            self._add_part(VOLATILE, ("VSS", "TSS"), {})
            self._add_solid(MINERAL)
            self.measures["TSS"] = Operation("+", (self.measures["TSS"], MINERAL))

    def _add_solid(self, name: str) -> None:
        if name in (*self.components, *self.parameters, *self.measures, *self.definitions):
            raise InputError(f"kinetics: feed.measured adds a component {name}, so rename the model's own.")
        self.particulate, self.components = (*self.particulate, name), (*self.components, name)

    def _add_part(self, part: str, measures: Collection[str], freed: dict[str, float]) -> None:
        self._add_solid(part)
        content = self.contents[part] = _weight(self.measures[next(iter(measures))]) or 0.0
        for name in (name for name in measures if name in self.measures):
            self.measures[name] = Operation("+", (substitute(self.measures[name], {SUBSTRATE: 0.0}), part))
        for name in self._on_substrate:
            rate, row = self.processes[name].rate, dict(self.processes[name].stoichiometry)
            change = row[SUBSTRATE]
            if (specific := _over_substrate(rate)) is None:
                row[part] = _times(content, change)
            else:
                # The row no longer frees the fixed content. A row of its own frees what is really there.
                for j, amount in freed.items():
                    row[j] = Operation("+", (row.get(j, 0.0), _times(amount, _times(content, change))))
                own = {part: change} | {j: _times(-amount, change) for j, amount in freed.items()}
                self.processes[f"{name}.{part}"] = Process(_times(specific, part), own)
            self.processes[name] = Process(rate, row)


def for_sheet(kinetics: Kinetics, measured: Collection[str] | None) -> Kinetics:
    """The matrix that a sheet with these values needs."""
    if measured is None or SUBSTRATE not in kinetics.particulate:
        return kinetics
    return SheetKinetics(kinetics, "TSS" in measured or "VSS" in measured)


def _times(left: Tree, right: Tree) -> Tree:
    return Operation("*", (left, right))


def _over_substrate(rate: Tree) -> Tree | None:
    """A rate without its factor X_S, which every process that consumes X_S has."""
    if rate == SUBSTRATE:
        return 1.0
    if isinstance(rate, Operation) and rate.symbol in ("*", "/"):
        for k, factor in enumerate(rate.arguments[: 1 if rate.symbol == "/" else None]):
            if (rest := _over_substrate(factor)) is not None:
                return Operation(rate.symbol, (*rate.arguments[:k], rest, *rate.arguments[k + 1 :]))
    return None


def _weight(measure: Tree) -> Tree | None:
    """What a linear measure multiplies X_S by."""
    if not isinstance(measure, Operation):
        return 1.0 if measure == SUBSTRATE else None
    weights = [_weight(argument) for argument in measure.arguments]
    if all(weight is None for weight in weights):
        return None
    is_sum = measure.symbol in ("+", "-")
    others = [0.0 if is_sum else argument for argument in measure.arguments]
    pairs = zip(weights, others, strict=True)
    return Operation(measure.symbol, tuple(other if weight is None else weight for weight, other in pairs))
