"""A Pyomo block compiled for IPOPT: values, exact derivatives, bounds and scaling."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core.expr import EqualityExpression
from pyomo.environ import Block, Constraint, Objective, value
from scipy import sparse

from sbr_idaes.numerics.templates import Array, Shape, Templates, shape_function, values_of


@dataclass
class Scales:
    """IPOPT sees variable / size, row × weight and objective × weight."""

    sizes: Array
    weights: Array
    objective_weight: float = 1.0


@dataclass
class Outcome:
    """Where IPOPT stopped. Multipliers are derivatives of the objective by each right-hand side or bound."""

    status: str
    iterations: int
    point: Array
    objective: float
    duals: Array
    bound_duals: Array

    @property
    def converged(self) -> bool:
        return self.status in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")


def active(block: Any) -> tuple[list[Any], list[Any]]:
    """The active constraints and the active objectives of a block, which may be indexed, each once."""
    found: dict[type, dict[int, Any]] = {Constraint: {}, Objective: {}}
    for part in block.values() if block.is_indexed() else [block]:
        for component in part.component_objects(tuple(found), active=True, descend_into=Block):
            found[component.ctype].update((id(item), item) for item in component.values() if item.active)
    return list(found[Constraint].values()), list(found[Objective].values())


@lru_cache(maxsize=2048)
def _gradient(shape: Shape) -> ca.Function:
    function = shape_function(shape)
    variables, data = function.sx_in()
    gradient = ca.densify(ca.gradient(function(variables, data), variables))
    return ca.Function("gradient", [variables, data], [gradient])


@lru_cache(maxsize=2048)
def _hessian(shape: Shape) -> ca.Function:
    gradient, weight = _gradient(shape), ca.SX.sym("weight")
    variables, data = gradient.sx_in()
    hessian = weight * ca.jacobian(gradient(variables, data), variables)
    return ca.Function("hessian", [variables, data, weight], [hessian])


def _assemble(size: tuple[int, int], rows: list[Any], columns: list[Any], values: list[ca.MX]) -> ca.MX:
    """A sparse matrix from triplets. Repeated places add up, and a row of -1 drops an entry."""
    if not values:
        return ca.MX(*size)
    row, column = np.concatenate(rows), np.concatenate(columns)
    kept = np.flatnonzero(row >= 0)
    places, target = np.unique(column[kept] * size[0] + row[kept], return_inverse=True)
    starts = np.searchsorted(places // size[0], np.arange(size[1] + 1))
    pattern = ca.Sparsity(*size, starts.tolist(), (places % size[0]).tolist())
    source_starts = np.searchsorted(kept, np.arange(len(row) + 1))
    adder = ca.DM(ca.Sparsity(len(places), len(row), source_starts.tolist(), target.tolist()), 1.0)
    return ca.MX(pattern, ca.mtimes(adder, ca.vertcat(*values)))


class Nlp:
    """The active constraints and objective of a block. It stays valid while only values change."""

    def __init__(self, block: Any) -> None:
        constraints, objectives = active(block)
        if len(objectives) > 1:
            raise ValueError(
                f"{block.name} has {len(objectives)} active objectives; IPOPT takes one at most."
            )
        self.objective = objectives[0] if objectives else None
        self._components = constraints + objectives
        self._expressions = [component.expr for component in self._components]
        self._templates = templates = Templates()
        self._ranges: dict[int, tuple[Any, Any]] = {}
        for constraint in constraints:
            if constraint.expr.__class__ is EqualityExpression:
                templates.add_equality(constraint.expr)
            else:
                low, body, high = constraint.to_bounded_expression()
                self._ranges[templates.add(body)] = (low, high)
        templates.add(self.objective.expr if self.objective is not None else 0.0)
        self.variables = templates.variables
        self.column_of = templates.column_of
        # IPOPT counts a row without free variables against the degrees of freedom, so those are kept out.
        self._live = np.array([bool(columns) for _, columns, _ in templates.rows[:-1]], dtype=bool)
        self.constraints = [constraints[row] for row in np.flatnonzero(self._live)]
        self._solvers: dict[Any, ca.Function] = {}
        self._curvatures: dict[bool, ca.Function] = {}
        self._compile()

    def describes(self, block: Any) -> bool:
        """Whether the block still has the structure that was compiled."""
        components = list(chain(*active(block)))
        return (
            len(components) == len(self._components)
            and all(
                now is then and now.expr is expression
                for now, then, expression in zip(components, self._components, self._expressions, strict=True)
            )
            and self._templates.is_current()
        )

    def _compile(self) -> None:
        templates = self._templates
        n, m = len(self.variables), len(self.constraints)
        scaled, packed = ca.MX.sym("x", n), ca.MX.sym("p", len(templates.data) + n + m + 1)
        data, sizes, weights = ca.vertsplit(packed, np.cumsum([0, len(templates.data), n, m + 1]).tolist())
        x, live_row = scaled * sizes, np.append(np.cumsum(self._live) - 1, m)
        self._inputs, self._sizes, self._weights = [scaled, packed], sizes, weights
        self._varying: list[tuple[Shape, Any, Any, tuple[ca.MX, ca.MX]]] = []

        values, order = [], []
        triplets: tuple[list[Any], list[Any], list[ca.MX]] = ([], [], [])
        for shape, group in templates.groups.items():
            count, columns, rows = len(group.rows), np.array(group.columns, dtype=int), live_row[group.rows]
            arguments = (_gather(x, columns), _gather(data, np.array(group.data, dtype=int)))
            values.append(shape_function(shape).map(count)(*arguments).T)
            order += group.rows
            if columns.size:
                self._varying.append((shape, rows, columns, arguments))
                triplets[0].append(np.repeat(rows, columns.shape[1]))
                triplets[1].append(columns.ravel())
                triplets[2].append(ca.vec(_gradient(shape).map(count)(*arguments)))

        every_row = ca.vertcat(*values)[np.argsort(order).tolist(), 0]
        rows = weights * every_row[[*np.flatnonzero(self._live).tolist(), len(self._live)], 0]
        jacobian = _rescale(_assemble((m + 1, n), *triplets), weights, sizes)
        self._every_row = ca.Function("rows", self._inputs, [every_row])
        self._jacobian = ca.Function("jacobian", self._inputs, [jacobian])
        self._pattern = np.array(jacobian.row(), dtype=np.int32), np.array(jacobian.colind(), dtype=np.int32)
        cost, gradient = rows[m], ca.densify(jacobian[m, :].T)
        if self.objective is None:
            cost, gradient = ca.MX.zeros(1), ca.MX.zeros(n)
        self._problem = {"x": scaled, "p": packed, "f": cost, "g": rows[:m, 0]}
        self._first_derivatives = {
            "grad_f": ca.Function("grad_f", self._inputs, [cost, gradient]),
            "jac_g": ca.Function("jac_g", self._inputs, [rows[:m, 0], jacobian[:m, :]]),
        }

    def _curvature(self, is_wanted: bool) -> ca.Function:
        """The Lagrangian's Hessian, or else zero."""
        n = len(self.variables)
        multipliers = [ca.MX.sym("sigma"), ca.MX.sym("y", len(self.constraints))]
        by_row = self._weights * ca.vertcat(*multipliers[::-1])
        triplets: tuple[list[Any], list[Any], list[ca.MX]] = ([], [], [])
        for shape, rows, columns, arguments in self._varying if is_wanted else ():
            hessian = _hessian(shape)
            if hessian.nnz_out(0):
                left, right = (columns[:, slots].ravel() for slots in hessian.sparsity_out(0).get_triplet())
                entries = hessian.map(len(rows))(*arguments, by_row[rows.tolist(), 0].T)
                triplets[0].append(np.where(left <= right, left, -1))
                triplets[1].append(right)
                triplets[2].append(ca.sparsity_cast(entries, ca.Sparsity.dense(entries.nnz())))
        curvature = _rescale(_assemble((n, n), *triplets), self._sizes, self._sizes)
        return ca.Function("hess_lag", [*self._inputs, *multipliers], [curvature])

    def point(self) -> Array:
        """The variables' present values. One without a value is at zero."""
        return np.array([variable.value or 0.0 for variable in self.variables], dtype=float)

    def _unscaled(self) -> Array:
        ones = np.ones(len(self.variables) + len(self.constraints) + 1)
        return np.concatenate([values_of(self._templates.data), ones])

    def jacobian(self, point: Array) -> sparse.csc_array:
        """Derivatives of the constraints, and in the last row of the objective."""
        entries = _evaluate(self._jacobian, point, self._unscaled())
        shape = len(self.constraints) + 1, len(self.variables)
        return sparse.csc_array((entries, *self._pattern), shape=shape, copy=True)

    def residuals(self, point: Array) -> Array:
        """The constraints' bodies, which for an equation is its residual."""
        return _evaluate(self._every_row, point, self._unscaled())[:-1][self._live]

    @property
    def is_square(self) -> bool:
        """Whether it is as many equations as unknowns, and nothing more."""
        return (
            self.objective is None and not self._ranges and 0 < len(self.variables) == len(self.constraints)
        )

    def bounds(self) -> Array:
        """The variables' lower bounds, and their upper ones."""
        given = np.array([variable.bounds for variable in self.variables], dtype=float).reshape(-1, 2)
        return np.where(np.isnan(given), [-np.inf, np.inf], given).T

    def _row_bounds(self) -> tuple[Array, Array]:
        lower, upper = np.zeros(len(self._live)), np.zeros(len(self._live))
        for row, (low, high) in self._ranges.items():
            lower[row] = -np.inf if low is None else value(low)
            upper[row] = np.inf if high is None else value(high)
        return lower, upper

    def violations(self, point: Array) -> Array:
        """How far each constraint is from being met."""
        lower, upper = self._row_bounds()
        rows = _evaluate(self._every_row, point, self._unscaled())[:-1]
        return np.maximum(np.maximum(lower - rows, rows - upper), 0.0)[self._live]

    def solve(self, start: Array, scales: Scales, options: Mapping[str, Any], curved: bool = True) -> Outcome:
        """Run IPOPT, with second derivatives if `curved`. The model's variables are left as they are."""
        sense = 1 if self.objective is None else int(self.objective.sense)
        lower, upper = self._row_bounds()
        low, high = self.bounds()
        unscaled = self._unscaled()
        rows = _evaluate(self._every_row, start, unscaled)
        satisfied = (rows[:-1] >= lower - 1e-8) & (rows[:-1] <= upper + 1e-8)
        impossible = np.any(~satisfied & ~self._live) or np.any(low > high) or np.any(lower > upper)
        if impossible or not self.variables:
            status = "Infeasible_Problem_Detected" if impossible else "Solve_Succeeded"
            return Outcome(status, 0, start, rows[-1], np.zeros(len(self.constraints)), np.zeros(len(start)))

        solver = self._solver(options, curved)
        weight = sense * scales.objective_weight
        found = solver(
            x0=start / scales.sizes,
            p=np.concatenate([unscaled[: len(self._templates.data)], scales.sizes, scales.weights, [weight]]),
            lbx=low / scales.sizes,
            ubx=high / scales.sizes,
            lbg=lower[self._live] * scales.weights,
            ubg=upper[self._live] * scales.weights,
        )
        statistics, scaled = solver.stats(), found["x"].full().ravel()
        scaled[np.abs(scaled) < 1e-18] = 0.0  # Rounding noise in what the equations hold at zero.
        return Outcome(
            status=statistics["return_status"],
            iterations=max(statistics.get("iter_count", 0), 0),
            point=np.clip(scaled * scales.sizes, low, high),
            objective=float(found["f"]) / weight,
            duals=-found["lam_g"].full().ravel() * scales.weights / weight,
            bound_duals=-found["lam_x"].full().ravel() / scales.sizes / weight,
        )

    def _solver(self, options: Mapping[str, Any], curved: bool) -> ca.Function:
        key = (curved, *sorted(options.items()))
        if key not in self._solvers:
            if curved not in self._curvatures:
                self._curvatures[curved] = self._curvature(curved)
            settings = {
                "ipopt": dict(options),
                "print_time": False,
                "show_eval_warnings": False,
                "no_nlp_grad": True,
                "calc_lam_p": False,
                "hess_lag": self._curvatures[curved],
                **self._first_derivatives,
            }
            self._solvers[key] = ca.nlpsol("ipopt", "ipopt", self._problem, settings)
        return self._solvers[key]


def _evaluate(function: ca.Function, *arguments: Array) -> Array:
    """The stored entries of a function's one output. Buffers spare CasADi's slow conversion of arrays."""
    buffer, run = function.buffer()
    entries, given = np.zeros(function.nnz_out(0)), [np.ascontiguousarray(a, dtype=float) for a in arguments]
    for k, argument in enumerate(given):
        buffer.set_arg(k, argument.data)
    buffer.set_res(0, entries.data)
    run()
    return entries


def _gather(vector: ca.MX, indices: Any) -> ca.MX:
    """A matrix with one column of `vector`'s entries for each row of `indices`."""
    if not indices.size:
        return ca.MX(0, len(indices))
    return ca.reshape(vector[indices.ravel().tolist(), 0], indices.shape[1], len(indices))


def _rescale(matrix: ca.MX, by_row: ca.MX, by_column: ca.MX) -> ca.MX:
    if not matrix.nnz():
        return matrix
    rows, columns = matrix.sparsity().get_triplet()
    return matrix * ca.MX(matrix.sparsity(), by_row[rows, 0] * by_column[columns, 0])


def compiled(block: Any) -> Nlp:
    """The block's compiled problem, reused while its structure is unchanged."""
    return cached_on(block, "nlp", Nlp)


class _Cache(dict[str, Any]):
    """Lives and dies with its block, and is empty in the block's clones and pickles."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Cache, ()


def keep_on(block: Any, key: str, built: Any) -> None:
    """Put back something that `cached_on` built earlier."""
    block.__dict__.setdefault("_sbr_idaes_compiled", _Cache())[key] = built


def cached_on(block: Any, key: str, build: Any) -> Any:
    """`build(block)`, kept on the block for as long as its `describes(block)` holds."""
    cache = block.__dict__.setdefault("_sbr_idaes_compiled", _Cache())
    if key not in cache or not cache[key].describes(block):
        cache.pop(key, None)
        cache[key] = build(block)
    return cache[key]
