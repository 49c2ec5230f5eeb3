"""The layers that a settling phase cuts the tank into. They are numbered from 1 at the floor.

Where nothing enters, reacts or is kept back while the sludge settles, solubles stay mixed and particulates
stay in proportion. One number then describes a layer: its solids over the tank's mean.
"""

from collections.abc import Callable

import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.protocol import DynamicUnit, Handover, Inner
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Term

MAX_LAYERS = 100
MAX_LAYER_STATES = 400
_TRACE = 1e-6
THICKENING = "/mean"
"""The index of that one number, in place of a component's name."""


class Layers:
    """The layers of one unit. `tracked` are the components that each one holds, or else `THICKENING`."""

    def __init__(self, unit: DynamicUnit) -> None:
        self.unit, self.numbers = unit, range(1, unit.config.layers + 1)
        self.phases = [name for name, phase in unit.phases.items() if phase.is_settling]
        settling = [unit.phases[name] for name in self.phases]
        self.react = any(phase.react for phase in settling)
        self.in_proportion = not (self.react or unit.retained or any(phase.takes_in for phase in settling))
        self.tracked = [THICKENING] if self.in_proportion else unit.layout.components
        self.most = min(MAX_LAYERS, MAX_LAYER_STATES // len(self.tracked))
        self._check()

    def variable(self, *index: list[str], doc: str = "") -> pyo.Var:
        own_units, first = (None, 1) if self.in_proportion else (self.unit.layout.density_units, 0)
        return pyo.Var(*index, self.numbers, self.tracked, initialize=first, units=own_units, doc=doc)

    def _check(self) -> None:
        unit, place = self.unit, f"{self.unit.key}.layers"
        if not 2 <= len(self.numbers) <= self.most:
            why = "" if self.most == MAX_LAYERS else f", since each holds {len(self.tracked)} components here"
            raise InputError(f"{place}: give 2 to {self.most} layers{why}, not {len(self.numbers)}.")
        if not unit.layout.particulate:
            raise InputError(f"{place}: the kinetics have no particulate, so nothing settles.")
        if not any(name in self.phases for name in unit.draw_share):
            raise InputError(
                f"{place}: no phase that draws also settles, so the draw would take mixed liquor. Give it "
                "settle = true, or react = false."
            )
        if aired := [name for name in self.phases if unit.phases[name].has_air]:
            raise InputError(f"{unit.key}.phase.{aired[0]}.settle: air mixes the tank, so it cannot settle.")

    @property
    def outlast_the_cycle(self) -> bool:
        names = self.unit.phase_names
        return names.first() in self.phases and names.last() in self.phases

    def add_variables(self) -> None:
        unit, components = self.unit, self.unit.layout.components
        conc = {"initialize": 0, "units": unit.layout.density_units}
        unit.layer_end = self.variable(self.phases, doc="Each layer as a settling phase ends")
        drawing, wasting = ([p for p in self.phases if p in s] for s in (unit.draw_share, unit.waste_share))
        unit.top_mean = pyo.Var(drawing, components, doc="The mean of the highest layer", **conc)
        unit.floor_mean = pyo.Var(wasting, components, doc="The mean of the lowest layer", **conc)
        if self.outlast_the_cycle:
            unit.layer_start = self.variable(doc="Each layer as the cycle starts")
            unit.layers_repeat = pyo.Constraint(
                unit.layer_start.index_set(),
                rule=lambda b, k, j: b.layer_start[k, j] == b.layer_end[b.phase_names.last(), k, j],
            )

    def handovers(self) -> list[Handover]:
        unit, last = self.unit, self.unit.phase_names.last()
        return [
            Handover(start, unit.layer_end[last, k, j], *(("", 1.0, 1.0) if self.in_proportion else (j,)))
            for (k, j), start in (unit.layer_start.items() if self.outlast_the_cycle else ())
        ]

    def at(self, k: int, j: str) -> Term:
        """A component in a layer, at any moment."""
        now = self.unit.now
        if j in self.tracked:
            return now.layer[k, j]
        return now.layer[k, THICKENING] * now.conc[j] if j in self.unit.layout.particulate else now.conc[j]

    def solids(self, layer: Callable[[int, str], Term], content: Callable[[str], Term]) -> list[Term]:
        """Those of each layer, from its states and the tank's mean content."""
        layout = self.unit.layout
        if not self.in_proportion:
            return [layout.solids({j: layer(k, j) for j in layout.particulate}) for k in self.numbers]
        mean = layout.solids({j: content(j) for j in layout.particulate})
        return [layer(k, THICKENING) * mean for k in self.numbers]

    def solids_after(self, name: str) -> list[Term]:
        unit, following = self.unit, self.unit.phase_names.nextw(name)
        return self.solids(lambda k, j: unit.layer_end[name, k, j], lambda j: unit.conc_start[following, j])

    def moved_by(self, name: str, slopes: dict[str, list[Term]]) -> Inner:
        """The layers in a settling phase, from the slopes of each tracked column."""
        unit, now, before = self.unit, self.unit.now, self._before(name)

        def entered(k: int, j: str) -> Term:
            mixed = 1.0 if self.in_proportion else now.conc[j]
            if not (before and name == unit.phase_names.first()):
                return now.layer[k, j] if before else mixed
            # A start may give the tank's mean alone, so the layers say only how it is spread.
            mean, trace = sum(now.layer[:, j]) / len(self.numbers), _TRACE * unit.layout.density_units
            if j in unit.layout.particulate:
                return (now.layer[k, j] + trace) * (mixed + trace) / (abs(mean) + trace) - trace
            return mixed + now.layer[k, j] - mean

        ends = [unit.layer_end[name, k, j] for k, j in now.layer]
        return Inner(
            [slopes[j][k - 1] for k, j in now.layer], [entered(*at) for at in now.layer], before, ends
        )

    def _before(self, name: str) -> list[VarData]:
        unit, previous = self.unit, self.unit.phase_names.prevw(name)
        if previous not in self.phases:
            return []
        if name == unit.phase_names.first():
            return list(unit.layer_start.values())
        return [unit.layer_end[previous, k, j] for k, j in unit.now.layer]
