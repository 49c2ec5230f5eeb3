"""A Pyomo block compiled for IPOPT: values, exact derivatives, bounds and scaling."""

from collections.abc import Callable, Hashable, Mapping
from copy import copy
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.expr import EqualityExpression
from pyomo.environ import Block, Constraint, Objective
from scipy import sparse

from sbr_idaes.numerics.assembly import (
    assemble,
    evaluate,
    gather,
    rescale,
    shape_gradient,
    shape_hessian,
    stored_entries,
)
from sbr_idaes.numerics.folding import folded
from sbr_idaes.numerics.interrupts import fuse, in_ipopt, interruptible
from sbr_idaes.numerics.ipopt_options import Setting, appending_log
from sbr_idaes.numerics.optimisers_floor import floored_bounds
from sbr_idaes.numerics.templates import (
    Array,
    Bundle,
    Indices,
    Shape,
    Templates,
    Term,
    shape_function,
    sides_of,
    values_of,
)

TRIVIAL_TOLERANCE = 1e-8
"""How far a row without free variables may be off, as in Pyomo's NL writer."""
_MOST_SOLVERS = 12
_CACHE = "_sbr_idaes_compiled"

Multipliers = tuple[Array, Array]
"""Those of the rows and those of the bounds, as in `Outcome`."""
_Triplets = tuple[list[Indices], list[Indices], list[ca.MX]]
_Built = TypeVar("_Built")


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
    cause: str = ""
    """A sentence on what is at fault, where that is known."""

    @property
    def converged(self) -> bool:
        return self.status in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")


def active(block: Block | BlockData) -> tuple[list[ConstraintData], list[ObjectiveData]]:
    """The active constraints and the active objectives of a block, which may be indexed, each once."""
    found: dict[type, dict[int, ConstraintData | ObjectiveData]] = {Constraint: {}, Objective: {}}
    for part in block.values() if block.is_indexed() else [block]:
        for component in part.component_objects(tuple(found), active=True, descend_into=Block):
            found[component.ctype].update((id(item), item) for item in component.values() if item.active)
    return list(found[Constraint].values()), list(found[Objective].values())


class Nlp:
    """The active constraints and objective of a block. It stays valid while only values change."""

    def __init__(self, block: Block | BlockData) -> None:
        constraints, objectives = active(block)
        if len(objectives) > 1:
            raise ValueError(
                f"{block.name} has {len(objectives)} active objectives; IPOPT takes one at most."
            )
        self.objective = objectives[0] if objectives else None
        self._components = constraints + objectives
        self._expressions = [component.expr for component in self._components]
        self._all_constraints = constraints
        self._ranges = [
            k for k, row in enumerate(constraints) if row.expr.__class__ is not EqualityExpression
        ]
        with interruptible():
            self._translate(self._sides())

    def _sides(self) -> list[Term]:
        """For each constraint and then the objective, an expression and what to subtract from it, or None."""
        sides: list[Term] = []
        for constraint in self._all_constraints:
            is_equality = constraint.expr.__class__ is EqualityExpression
            sides += (
                sides_of(constraint.expr) if is_equality else (constraint.to_bounded_expression()[1], None)
            )
        return [*sides, 0.0 if self.objective is None else self.objective.expr, None]

    def _translate(self, sides: list[Term]) -> None:
        self.templates = templates = Templates()
        bundles: dict[int, Bundle] = {}
        for block in {row.parent_block(): None for row in self._all_constraints}:
            bundles |= block.__dict__.get(_CACHE, {}).get("bundles", {})
        done = 0
        while done < len(sides):
            # A row that was since changed or switched off spoils its bundle.
            bundle = bundles.get(id(sides[done]))
            if bundle and list(map(id, sides[done : done + len(bundle.sides)])) == list(
                map(id, bundle.sides)
            ):
                templates.add_bundle(bundle)
                done += len(bundle.sides)
            else:
                templates.add(sides[done], sides[done + 1])
                done += 2
        self.variables = templates.variables
        self.column_of = templates.column_of
        # IPOPT counts a row without free variables against the degrees of freedom, so those are kept out.
        self._live = np.array([bool(columns) for _, columns, _ in templates.rows[:-1]], dtype=bool)
        self.constraints = [self._all_constraints[row] for row in np.flatnonzero(self._live)]
        self._solvers: dict[Hashable, ca.Function] = {}
        self._curvatures: dict[bool, ca.Function] = {}
        self._compile()

    def simplified(self) -> "Nlp":
        """The problem without the terms that vanish at the present values, or itself if there are none."""
        sides = self._sides()
        simpler = folded(sides)
        if all(new is old for new, old in zip(simpler, sides, strict=True)):
            return self
        other = copy(self)
        other._translate(simpler)
        return other

    def describes(self, block: Block | BlockData) -> bool:
        """Whether the block still has the structure that was compiled."""
        components = list(chain(*active(block)))
        return (
            len(components) == len(self._components)
            and all(
                now is then and now.expr is expression
                for now, then, expression in zip(components, self._components, self._expressions, strict=True)
            )
            and self.templates.is_current()
        )

    def _compile(self) -> None:
        templates = self.templates
        n, m = len(self.variables), len(self.constraints)
        scaled, packed = ca.MX.sym("x", n), ca.MX.sym("p", len(templates.data) + n + m + 1)
        data, sizes, weights = ca.vertsplit(packed, np.cumsum([0, len(templates.data), n, m + 1]).tolist())
        x, live_row = scaled * sizes, np.append(np.cumsum(self._live) - 1, m)
        self._inputs, self._sizes, self._weights = [scaled, packed], sizes, weights
        self._varying: list[tuple[Shape, Indices, Indices, tuple[ca.MX, ca.MX]]] = []

        values, order = [], []
        triplets: _Triplets = ([], [], [])
        for shape, group in templates.groups.items():
            count, columns = len(group.columns), np.array(group.columns, dtype=int)
            rows = live_row[group.rows].reshape(count, -1)
            arguments = (gather(x, columns), gather(data, np.array(group.data, dtype=int)))
            values.append(ca.vec(shape_function(shape).map(count)(*arguments)))
            order += group.rows
            if columns.size:
                self._varying.append((shape, rows, columns, arguments))
                of_row, of_slot = shape_gradient(shape).sparsity_out(0).get_triplet()
                triplets[0].append(rows[:, of_row].ravel())
                triplets[1].append(columns[:, of_slot].ravel())
                triplets[2].append(stored_entries(shape_gradient(shape).map(count), *arguments))

        every_row = ca.densify(ca.vertcat(*values))[np.argsort(order).tolist(), 0]
        rows = weights * every_row[[*np.flatnonzero(self._live).tolist(), len(self._live)], 0]
        jacobian = rescale(assemble((m + 1, n), *triplets), weights, sizes)
        self._every_row = ca.Function("rows", self._inputs, [every_row])
        self._jacobian = ca.Function("jacobian", self._inputs, [jacobian])
        self._pattern = np.array(jacobian.row(), dtype=np.int32), np.array(jacobian.colind(), dtype=np.int32)
        cost, gradient = rows[m], ca.densify(jacobian[m, :].T)
        if self.objective is None:
            cost, gradient = ca.MX.zeros(1), ca.MX.zeros(n)
        self._problem = {"x": scaled, "p": packed, "f": cost, "g": rows[:m, 0]}
        whole = fuse(packed[-1])
        self._first_derivatives = {
            "grad_f": ca.Function("grad_f", self._inputs, [cost, whole * gradient]),
            "jac_g": ca.Function("jac_g", self._inputs, [rows[:m, 0], whole * jacobian[:m, :]]),
        }

    def _curvature(self, is_wanted: bool) -> ca.Function:
        """The Lagrangian's Hessian, or else zero."""
        if is_wanted in self._curvatures:
            return self._curvatures[is_wanted]
        n = len(self.variables)
        multipliers = [ca.MX.sym("sigma"), ca.MX.sym("y", len(self.constraints))]
        by_row = self._weights * ca.vertcat(*multipliers[::-1])
        triplets: _Triplets = ([], [], [])
        for shape, rows, columns, arguments in self._varying if is_wanted else ():
            hessian = shape_hessian(shape)
            if hessian.nnz_out(0):
                left, right = (columns[:, slots].ravel() for slots in hessian.sparsity_out(0).get_triplet())
                entries = stored_entries(hessian.map(len(rows)), *arguments, gather(by_row, rows))
                triplets[0].append(np.where(left <= right, left, -1))
                triplets[1].append(right)
                triplets[2].append(entries)
        curvature = rescale(assemble((n, n), *triplets), self._sizes, self._sizes)
        self._curvatures[is_wanted] = ca.Function("hess_lag", [*self._inputs, *multipliers], [curvature])
        return self._curvatures[is_wanted]

    def point(self) -> Array:
        """The variables' present values. One without a value is at zero."""
        return np.array([variable.value or 0.0 for variable in self.variables], dtype=float)

    def _unscaled(self) -> Array:
        ones = np.ones(len(self.variables) + len(self.constraints) + 1)
        return np.concatenate([values_of(self.templates.data), ones])

    def jacobian(self, point: Array) -> sparse.csc_array:
        """Derivatives of the constraints, and in the last row of the objective."""
        entries = evaluate(self._jacobian, point, self._unscaled())
        shape = len(self.constraints) + 1, len(self.variables)
        return sparse.csc_array((entries, *self._pattern), shape=shape, copy=True)

    def incidence(self) -> sparse.csc_array:
        """Ones where a constraint holds a variable."""
        shape = len(self.constraints) + 1, len(self.variables)
        return sparse.csc_array((np.ones(len(self._pattern[0])), *self._pattern), shape=shape)[:-1]

    def hessian(self, point: Array, duals: Array) -> sparse.csc_array:
        """The upper triangle of the Lagrangian's second derivatives."""
        function = self._curvature(True)
        entries, pattern = (
            evaluate(function, point, self._unscaled(), np.ones(1), -duals),
            function.sparsity_out(0),
        )
        return sparse.csc_array((entries, pattern.row(), pattern.colind()), shape=pattern.shape)

    def residuals(self, point: Array) -> Array:
        """The constraints' bodies, which for an equation is its residual."""
        return evaluate(self._every_row, point, self._unscaled())[:-1][self._live]

    @property
    def is_square(self) -> bool:
        """Whether it is as many equations as unknowns, and nothing more."""
        has_square_shape = self.objective is None and 0 < len(self.variables) == len(self.constraints)
        return has_square_shape and bool(self.equations().all())

    def equations(self) -> Array:
        """Which constraints are equations. A range with equal ends is one."""
        return np.equal(*self.row_bounds())

    def bounds(self) -> Array:
        """The variables' lower bounds, and their upper ones."""
        given = np.array(list(map(floored_bounds, self.variables)), dtype=float).reshape(-1, 2)
        return np.where(np.isnan(given), [-np.inf, np.inf], given).T

    def _every_row_bounds(self) -> Array:
        bounds = np.zeros((2, len(self._live)))
        for row in self._ranges:
            # Pyomo is asked each time, since it refuses a range whose end has been freed, or is NaN.
            low, _, high = self._all_constraints[row].to_bounded_expression(True)
            bounds[:, row] = -np.inf if low is None else low, np.inf if high is None else high
        return bounds

    def row_bounds(self) -> Array:
        """The lower bounds of the constraints' bodies, and their upper ones."""
        return self._every_row_bounds()[:, self._live]

    def _excesses(self, point: Array) -> Array:
        (lower, upper), rows = self.row_bounds(), self.residuals(point)
        with np.errstate(invalid="ignore"):
            return np.maximum(lower - rows, rows - upper)

    def violations(self, point: Array) -> Array:
        """How far each constraint is from being met."""
        return np.maximum(self._excesses(point), 0.0)

    def slacks(self, point: Array) -> Array:
        """How far each constraint is from binding."""
        return np.maximum(-self._excesses(point), 0.0)

    def unsolved(self, status: str, cause: str = "") -> Outcome:
        """An outcome at the variables' present values, for which IPOPT was not asked."""
        point = self.point()
        objective = evaluate(self._every_row, point, self._unscaled())[-1]
        return Outcome(
            status, 0, point, objective, np.zeros(len(self.constraints)), np.zeros(len(point)), cause
        )

    def _contradiction(self, rows: Array, row_bounds: Array, bounds: Array) -> str:
        """A sentence on the first bound or constraint that no values can meet, if there is one."""
        (lower, upper), (low, high) = row_bounds, bounds
        is_met = (rows >= lower - TRIVIAL_TOLERANCE) & (rows <= upper + TRIVIAL_TOLERANCE)
        for faulty, items, fault in (
            (low > high, self.variables, "has a lower bound above its upper one"),
            (lower > upper, self._all_constraints, "has a lower bound above its upper one"),
            (~is_met & ~self._live, self._all_constraints, "is not met, and holds no free variable"),
        ):
            if faulty.any():
                return f"{items[int(np.argmax(faulty))].name} {fault}."
        return ""

    def _undefined(self, point: Array) -> str:
        """A sentence on the first row whose value or slope is not finite, if there is one."""
        values = evaluate(self._every_row, point, self._unscaled())[np.append(self._live, True)]
        faulty = ~np.isfinite(values) | ~np.isfinite(self.jacobian(point).sum(axis=1))
        rows: list[ConstraintData | ObjectiveData] = [*self.constraints, self.objective]
        return f"{rows[int(np.argmax(faulty))].name} or its slope is undefined." if faulty.any() else ""

    def solve(
        self,
        start: Array,
        scales: Scales,
        options: Mapping[str, Setting],
        curved: bool = True,
        multipliers: Multipliers | None = None,
    ) -> Outcome:
        """Run IPOPT, with second derivatives if `curved`. The model's variables are left as they are."""
        row_bounds, bounds, unscaled = self._every_row_bounds(), self.bounds(), self._unscaled()
        rows = evaluate(self._every_row, start, unscaled)
        if cause := self._contradiction(rows[:-1], row_bounds, bounds):
            return self.unsolved("Infeasible_Problem_Detected", cause)
        if not self.variables:
            cause = self._undefined(start)
            return self.unsolved("Invalid_Number_Detected" if cause else "Solve_Succeeded", cause)

        weight = (1 if self.objective is None else int(self.objective.sense)) * scales.objective_weight
        data = unscaled[: len(self.templates.data)]
        arguments = {
            "x0": start / scales.sizes,
            "p": np.concatenate([data, scales.sizes, scales.weights, [weight]]),
        }
        arguments["lbx"], arguments["ubx"] = bounds / scales.sizes
        arguments["lbg"], arguments["ubg"] = row_bounds[:, self._live] * scales.weights
        if multipliers is not None:
            arguments["lam_g0"] = -multipliers[0] * weight / scales.weights
            arguments["lam_x0"] = -multipliers[1] * weight * scales.sizes
        if "output_file" in options:
            with appending_log(options) as logged:
                # A solver holds its file open, so this one is not kept.
                found, statistics = _call(self._new_solver(logged, curved), arguments)
        else:
            found, statistics = _call(self._solver(options, curved), arguments)
        scaled, status = found["x"].full().ravel(), statistics["return_status"]
        scaled[np.abs(scaled) < 1e-18] = 0.0  # Rounding noise in what the equations hold at zero.
        point = np.clip(scaled * scales.sizes, *bounds)
        return Outcome(
            status=status,
            iterations=max(statistics.get("iter_count", 0), 0),
            point=point,
            objective=float(found["f"]) / weight,
            duals=-found["lam_g"].full().ravel() * scales.weights / weight,
            bound_duals=-found["lam_x"].full().ravel() / scales.sizes / weight,
            cause=self._undefined(point) if status == "Invalid_Number_Detected" else "",
        )

    def _solver(self, options: Mapping[str, Setting], curved: bool) -> ca.Function:
        key = (curved, *sorted(options.items()))
        # The one that was used last goes to the end.
        self._solvers[key] = (
            self._solvers.pop(key) if key in self._solvers else self._new_solver(options, curved)
        )
        if len(self._solvers) > _MOST_SOLVERS:
            del self._solvers[next(iter(self._solvers))]
        return self._solvers[key]

    def _new_solver(self, options: Mapping[str, Setting], curved: bool) -> ca.Function:
        settings = {
            "ipopt": dict(options),
            "print_time": False,
            "show_eval_warnings": False,
            "inputs_check": False,  # It prints warnings, and `solve` has checked the bounds.
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "hess_lag": self._curvature(curved),
            **self._first_derivatives,
        }
        return ca.nlpsol("ipopt", "ipopt", self._problem, settings)


def _call(solver: ca.Function, arguments: dict[str, Array]) -> tuple[dict[str, ca.DM], dict[str, Any]]:
    with in_ipopt():
        return solver(**arguments), solver.stats()


def compiled(block: Block | BlockData) -> Nlp:
    """The block's compiled problem, reused while its structure is unchanged."""
    return cached_on(block, "nlp", Nlp)


class _Cache(dict[str, object]):
    """Lives and dies with its block, and is empty in the block's clones and pickles."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Cache, ()


def keep_on(block: Block | BlockData, key: str, built: object) -> None:
    """Put back something that `cached_on` built earlier."""
    block.__dict__.setdefault(_CACHE, _Cache())[key] = built


def note_bundles(block: Block | BlockData, bundles: list[Bundle]) -> None:
    """Record how some of a block's own constraints were generated."""
    keep_on(block, "bundles", {id(bundle.sides[0]): bundle for bundle in bundles})


def cached_on(block: Block | BlockData, key: str, build: Callable[[BlockData], _Built]) -> _Built:
    """`build(block)`, kept on the block for as long as its `describes(block)` holds."""
    cache = block.__dict__.setdefault(_CACHE, _Cache())
    if key not in cache or not cache[key].describes(block):
        cache.pop(key, None)
        cache[key] = build(block)
    return cache[key]
