"""Pyomo equations solved for their unknowns, as CasADi expressions of the knowns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from graphlib import TopologicalSorter

import casadi as ca
import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Array, Templates, Term, shape_function

_LARGEST_SYMBOLIC_BLOCK = 12


class Explicit:
    """Solves equality constraints block by block, in the order of their dependence.

    Blocks that are linear in their unknowns are solved in closed form; the others become calls to
    Newton's method, which CasADi differentiates. With `leave_implicit` those stay as the symbols `implicit`,
    with their `residuals`, until `closed` is asked. In the constraints `floored_in`, the knowns in `floored`
    are held above the symbol `floor`, less their entry of `leeways` if they have one.
    """

    def __init__(
        self,
        constraints: Sequence[ConstraintData],
        is_known: Callable[[VarData], bool],
        floored: Iterable[VarData] = (),
        floored_in: Iterable[ConstraintData] = (),
        leave_implicit: bool = False,
        leeways: Mapping[int, ca.SX] | None = None,
    ) -> None:
        self._leeways = leeways or {}
        within = {id(constraint) for constraint in floored_in}
        self._floored_rows = {row for row, constraint in enumerate(constraints) if id(constraint) in within}
        self._leave_implicit, self._solutions = leave_implicit, list[tuple[ca.SX, ca.SX]]()
        self.implicit, self.residuals = ca.SX(0, 1), ca.SX(0, 1)
        self._templates = templates = Templates()
        self._is_known = is_known
        self._symbols: dict[int, ca.SX] = {}
        self._data: list[ca.SX] = []
        self._floored = {id(variable) for variable in floored}
        self.floor = ca.SX.sym("floor")
        self.knowns: list[VarData] = []
        """The free variables met so far that `is_known` accepts."""
        self.parameters: list[Term] = []
        """The fixed variables and mutable parameters met so far."""
        for constraint in constraints:
            templates.add_equality(constraint.expr)
        self.unknowns = [variable for variable in templates.variables if not is_known(variable)]
        for rows, columns in self._blocks(constraints):
            self._solve_block(rows, columns)

    def is_current(self) -> bool:
        return self._templates.is_current()

    def of(self, expressions: Iterable[Term]) -> ca.SX:
        """A column of Pyomo expressions in terms of the symbols of `knowns` and `parameters`."""
        return ca.vertcat(ca.SX(0, 1), *(self._row(self._templates.add(item)) for item in expressions))

    def closed(self, expressions: list[ca.SX]) -> list[ca.SX]:
        """Expressions with Newton's method in place of the symbols `implicit`."""
        for unknown, solution in reversed(self._solutions):
            expressions = list(ca.substitute(expressions, [unknown], [solution]))
        return expressions

    def replace(self, symbols: ca.SX, terms: ca.SX) -> None:
        """Put terms in place of symbols, in all that has been solved for."""
        found = ca.substitute(ca.vcat(list(self._symbols.values())), symbols, terms)
        self._symbols = dict(zip(self._symbols, found.elements(), strict=True))

    def _row(self, row: int) -> ca.SX:
        shape, columns, data = self._templates.rows[row]
        for item in self._templates.data[len(self._data) :]:
            if item.__class__ is float or item.is_constant() or not hasattr(item, "parent_block"):
                self._data.append(ca.SX(item if item.__class__ is float else item()))
            else:
                self._data.append(ca.SX.sym("parameter"))
                self.parameters.append(item)
        for column in columns:
            if column not in self._symbols:
                variable = self._templates.variables[column]
                if not self._is_known(variable):
                    raise InputError(f"{variable.name} is not fixed, and no equation sets it.")
                self._symbols[column] = ca.SX.sym("known")
                self.knowns.append(variable)
        if len(shape) == 1:
            return self._symbols[columns[0]] if columns else self._data[data[0]]
        variables = [self._symbols[column] for column in columns]
        for k, column in enumerate(columns) if row in self._floored_rows else ():
            if (key := id(self._templates.variables[column])) in self._floored:
                floor = self.floor - self._leeways.get(key, 0)
                variables[k] = ca.if_else(variables[k] < floor, floor, variables[k])
        return shape_function(shape)(ca.vcat(variables), ca.vcat([self._data[index] for index in data]))

    def _blocks(self, constraints: Sequence[ConstraintData]) -> list[tuple[list[int], list[int]]]:
        """The smallest square sets of rows and unknowns, each after those that it needs."""
        column_of = np.array([self._templates.column(variable) for variable in self.unknowns], dtype=int)
        place = {column: k for k, column in enumerate(column_of.tolist())}
        rows = [row for row, (_, columns, _) in enumerate(self._templates.rows) if columns]
        if not rows:
            return []
        pairs = [
            (k, place[c]) for k, row in enumerate(rows) for c in self._templates.rows[row][1] if c in place
        ]
        places = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
        incidence = sparse.csr_array((np.ones(len(pairs)), tuple(places)), (len(rows), len(self.unknowns)))
        matched = maximum_bipartite_matching(incidence, perm_type="column")
        if np.any(matched < 0):
            name = constraints[rows[int(np.argmin(matched))]].name
            raise InputError(f"Too many variables are fixed: none is left for the equation {name} to set.")
        if spare := set(range(len(self.unknowns))) - set(matched.tolist()):
            raise InputError(
                f"The model has {len(spare)} degree(s) of freedom, so fix more of its inputs. "
                f"Nothing determines {self.unknowns[min(spare)].name}."
            )
        needs = incidence[:, matched].tocoo()
        count, block_of = connected_components(needs, connection="strong")
        order: TopologicalSorter[int] = TopologicalSorter({block: [] for block in range(count)})
        for user, used in zip(block_of[needs.row].tolist(), block_of[needs.col].tolist(), strict=True):
            if user != used:
                order.add(user, used)
        members = [np.flatnonzero(block_of == block) for block in order.static_order()]
        return [([rows[k] for k in inside], column_of[matched[inside]].tolist()) for inside in members]

    def _solve_block(self, rows: list[int], columns: list[int]) -> None:
        unknown = ca.SX.sym("unknown", len(columns))
        self._symbols.update(zip(columns, unknown.elements(), strict=True))
        residual = ca.vcat([self._row(row) for row in rows])
        jacobian = ca.jacobian(residual, unknown)
        variables = [self._templates.variables[column] for column in columns]
        if len(columns) <= _LARGEST_SYMBOLIC_BLOCK and not ca.depends_on(jacobian, unknown):
            at_zero = ca.substitute(residual, unknown, ca.SX.zeros(len(columns)))
            solution = -at_zero / jacobian if len(columns) == 1 else -ca.solve(jacobian, at_zero)
        else:
            solution = _by_newton(residual, unknown, np.array([v.value or 1.0 for v in variables]))
            if self._leave_implicit:
                self._solutions.append((unknown, solution))
                self.implicit, self.residuals = (
                    ca.vertcat(self.implicit, unknown),
                    ca.vertcat(self.residuals, residual),
                )
                return
        for column, found in zip(columns, ca.densify(solution).elements(), strict=True):
            self._symbols[column] = found


def _by_newton(residual: ca.SX, unknown: ca.SX, guess: Array) -> ca.SX:
    others = ca.vcat([symbol for symbol in ca.symvar(residual) if not ca.depends_on(symbol, unknown)])
    relative = ca.substitute(residual, unknown, unknown * guess)
    options = {
        "abstol": 0.0,
        "abstolStep": 1e-12,
        "max_iter": 100,
        "error_on_fail": True,
        "line_search": False,
    }
    newton = ca.rootfinder("block", "newton", ca.Function("residual", [unknown, others], [relative]), options)
    return newton(ca.SX.ones(len(guess)), others) * guess
