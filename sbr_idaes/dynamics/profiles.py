"""A cycle's segments as equations of the Pyomo model, in the unit's blocks `profile[name]`.

States are their only unknowns. A block's points count elements, and each element's width is a
fixed variable, so that moving the edges leaves the model's structure, and its compiled form, unchanged.

The concentrations have no bounds. Where a substrate runs out the polynomial dips below zero, and IPOPT
would push a start away from any bound, far enough to end on washout. In their place the rate laws see
each concentration through a soft floor, which stops at `-dip[j]`, short of the nearest pole.
"""

from collections.abc import Callable, Sequence
from itertools import chain, product
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.core.expr import replace_expressions

from sbr_idaes.dynamics.cycle_equations import CycleEquations, equations_of
from sbr_idaes.dynamics.protocol import DynamicUnit, Instant, Segment
from sbr_idaes.numerics.collocation import NODES, Collocated, collocation_equations, mean_of
from sbr_idaes.numerics.mesh import MAX_ELEMENTS, Mesh
from sbr_idaes.numerics.nlp import cached_on, note_bundles
from sbr_idaes.numerics.templates import Term, assign
from sbr_idaes.numerics.to_pyomo import Formula

FIRST_DIP = 1e-6
"""In the package's units, until the initializer has measured where the rate laws' poles are."""


class _ElementCount(VarData):
    """A segment's number of elements, which is a variable only so that IDAES's `to_json` stores it.

    `from_json` assigns to `value`, and that rebuilds the segment before the values on its mesh are read.
    Tools that scale or reset every variable call `set_value`, which leaves the count and the mesh alone.
    """

    __slots__ = ()

    def set_value(self, val: Any, skip_validation: bool = False) -> None:
        pass

    def record(self, count: int) -> None:
        super().set_value(count)

    @property
    def value(self) -> Any:
        return self._value

    @value.setter
    def value(self, count: Any) -> None:
        self.parent_block().note_outlines(None)
        if count != self._value and count in range(1, MAX_ELEMENTS + 1):
            set_mesh(self.parent_block(), self.index(), Mesh.uniform(int(count)))


class _ElementCounts(IndexedVar):
    _ComponentDataClass = _ElementCount


def add_profiles(unit: DynamicUnit, names: pyo.Set, elements: int) -> None:
    """Give a unit the equations of its cycle. `names` are those of its segments."""
    unit.add_component("elements", _ElementCounts(names, doc="Finite elements in each segment"))
    unit.add_component("profile", pyo.Block(names, doc="Each segment's discretised balances"))
    for name in names:
        set_mesh(unit, name, Mesh.uniform(elements))


def mesh_of(block: BlockData) -> Mesh:
    edges = np.cumsum([0.0, *(width.value for width in block.width.values())])
    return Mesh(edges / edges[-1])


def set_mesh(unit: DynamicUnit, name: str, mesh: Mesh) -> None:
    """Move a segment's element edges. It is rebuilt only if their number changes."""
    block = unit.profile[name]
    if block.component("width") is None or len(block.width) != len(mesh.widths):
        unit.note_outlines(None)
        block.clear()
        _build(unit, name, len(mesh.widths))
        unit.elements[name].record(len(mesh.widths))
    assign(block.width.values(), mesh.widths)
    assign(block.progress.values(), mesh.grid[1:])


def nodes_of(block: BlockData) -> list[list[VarData]]:
    """The concentrations, and then any inner states, at each point of the mesh's grid."""
    nodes: list[list[VarData]] = [[] for _ in block.position]
    for table in block.conc, block.inner:
        flat, count = list(table.values()), len(table) // len(nodes)
        for k, node in enumerate(nodes):
            node += flat[k * count : (k + 1) * count]
    return nodes


def soft_floor(conc: Term, leeway: Term, dip: Term, absolute: Callable[[Term], Term]) -> Term:
    """The concentration down to `-leeway`, and from there a curve that stops `dip` lower."""
    above = conc + leeway
    return above / (1 + (absolute(above) - above) / (2 * dip)) - leeway


class _Formulas(dict[int, tuple[Formula, Collocated]]):
    """Each segment's slopes, integrands and residuals, of what varies along it and then of the inputs."""

    def __init__(self, unit: DynamicUnit) -> None:
        self.equations: CycleEquations = equations_of(unit)

    def describes(self, unit: DynamicUnit) -> bool:
        return self.equations is equations_of(unit)

    def __missing__(self, k: int) -> tuple[Formula, Collocated]:
        cycle, terms = self.equations, self.equations.terms[k]
        dips, (implicit, residuals) = ca.SX.sym("dip", cycle.content.numel()), cycle.implicit(k)
        (results,) = cycle.periodic(k, [ca.vertcat(terms.slopes, terms.integrands, residuals)])
        leeway = cycle.leeway[cycle.read_component]
        softly_floored = soft_floor(cycle.read, leeway, dips[cycle.read_component], ca.fabs)
        varying = ca.vertcat(terms.states, cycle.tau, implicit)
        results = ca.substitute(results, cycle.reacting, softly_floored)
        formula = Formula(ca.vertcat(varying, dips, cycle.given), results, varying.numel())
        self[k] = formula, Collocated(formula.function, terms.states.numel())
        return self[k]


def _units_of(item: Term) -> Term | None:
    units = None if isinstance(item, float) else item.get_units()
    return None if units is None or units is pyo.units.dimensionless else units


def _as_number(item: Term) -> Term:
    return item if (units := _units_of(item)) is None else item / units


def _with_units(term: Term, like: Term) -> Term:
    return term if (units := _units_of(like)) is None else term * units


def _build(unit: DynamicUnit, name: str, elements: int) -> None:
    block, components, cycle = unit.profile[name], unit.layout.components, equations_of(unit)
    segments, instant = cycle.schedule.segments, cycle.instant
    k = [segment.name for segment in segments].index(name)
    segment, count = segments[k], cycle.implicit(k)[0].numel()
    inner = instant.inner if segment.inner else ()
    _add_variables(block, unit, elements, inner, count)

    points, nodes, widths = list(block.points), nodes_of(block), list(block.width.values())
    formula, collocated = cached_on(unit, "formulas", _Formulas)[k]
    constants = [*block.dip.values(), *cycle.inputs]
    varying = [
        [*states, block.progress[s], *(block.implicit[s, m] for m in range(count))]
        for s, states in zip(points, nodes[1:], strict=True)
    ]

    def shared(term: Term) -> Term:
        return block.shared.add(len(block.shared), term)

    # Layers share their fluxes, which written out in each balance would run to thousands of terms.
    found = list(map(formula.given(constants, _as_number, shared if inner else None), varying))
    n, means = len(nodes[0]), segment.means
    steps = [[_with_units(width, state) for state in (nodes[0][0], nodes[0][-1])] for width in widths]
    spans = [[own[j >= len(components)] for j in range(n)] for own in steps]
    rows = list(collocation_equations(nodes, spans, [terms[:n] for terms in found]))
    keys = [*components, *range(len(inner))]
    block.balance = pyo.Constraint(
        block.points, keys, rule=dict(zip(product(points, keys), chain(*rows), strict=True))
    )
    block.implicit_law = pyo.Constraint(
        block.implicit.index_set(),
        rule={
            (s, m): terms[n + len(means) + m] == 0
            for s, terms in zip(points, found, strict=True)
            for m in range(count)
        },
    )
    # The last segment ends where the first starts: this is the periodicity constraint.
    ends = [*segments[(k + 1) % len(segments)].start, *(segment.inner.end if segment.inner else ())]
    block.starts = pyo.Constraint(keys, rule=_equal(keys, nodes[0], _first_states(segment, instant)))
    block.ends = pyo.Constraint(keys, rule=_equal(keys, nodes[-1], ends))
    place_of = {id(variable): j for j, variable in enumerate([*instant.content, *inner])}

    def averaged(m: int) -> Term:
        mean, integrand = means[m]
        if id(integrand) in place_of:
            return mean_of([states[place_of[id(integrand)]] for states in nodes[1:]], widths)
        return _with_units(mean_of([terms[n + m] for terms in found], widths), mean)

    block.means = pyo.Constraint(range(len(means)), rule=lambda _, m: means[m][0] == averaged(m))
    of_means = collocated.of_means([row.expr for row in block.means.values()], widths, varying, constants)
    at_nodes = collocated.at_nodes(rows, nodes, widths, [[*own, *constants] for own in varying])
    note_bundles(block, [*at_nodes, of_means])


def _add_variables(
    block: BlockData, unit: DynamicUnit, elements: int, inner: Sequence[VarData], implicit: int
) -> None:
    components = unit.layout.components
    # Saved models name their points so: six decimals, and a whole number at an element's end.
    points = [round(e + tau, 6) if tau < 1 else e + 1 for e in range(elements) for tau in NODES[1:].tolist()]
    block.position, block.points = pyo.Set(initialize=[0, *points]), pyo.Set(initialize=points)
    block.conc = pyo.Var(block.position, components, initialize=0, units=unit.layout.density_units)
    block.inner = pyo.Var(
        block.position,
        [variable.index() for variable in inner],
        initialize=inner[0].value if inner else 0,
        units=inner[0].get_units() if inner else None,
    )
    block.width = pyo.Var(range(elements), initialize=1 / elements)
    block.progress = pyo.Var(block.points, initialize=1, doc="τ, from 0 to 1 over the segment")
    block.dip = pyo.Param(components, initialize=FIRST_DIP, mutable=True)
    block.width.fix()
    block.progress.fix()
    block.implicit = pyo.Var(block.points, range(implicit), initialize=1)
    if inner:
        block.shared = pyo.Expression(pyo.NonNegativeIntegers)


def _first_states(segment: Segment, instant: Instant) -> list[Term]:
    if segment.inner is None:
        return list(segment.start)
    before = segment.inner.before or [_with_units(0.0, variable) for variable in instant.inner]
    known = dict(zip(map(id, [*instant.content, *instant.inner]), [*segment.start, *before], strict=True))
    return [*segment.start, *(replace_expressions(term, known) for term in segment.inner.entry)]


def _equal(keys: Sequence[str | int], these: list[VarData], those: list[Term]) -> dict[str | int, Term]:
    return {key: this == that for key, this, that in zip(keys, these, those, strict=True)}
