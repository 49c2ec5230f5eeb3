"""A fit as a Pyomo model: every run on its own Radau mesh, joined by the unknowns, and solved by IPOPT."""

from itertools import chain

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.solution import Accuracy
from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.collocation import between, collocation_equations
from sbr_idaes.numerics.ipopt import solve_scaled
from sbr_idaes.numerics.mesh import Mesh, fit_mesh
from sbr_idaes.numerics.nlp import Nlp
from sbr_idaes.numerics.piecewise import Piece, Symbols, passages, sketch
from sbr_idaes.numerics.refinement import Miss, refine
from sbr_idaes.numerics.templates import Array, Term, assign, values_of
from sbr_idaes.numerics.to_pyomo import Formula
from sbr_idaes.studies.fit.problem import Problem
from sbr_idaes.studies.fit.runs import Run

MAX_VARIABLES = 500_000
_ANCHOR = 1e-8
"""A faint pull toward the starting point, so that IPOPT does not drift where the data say nothing."""
_OPTIONS = {
    "tol": 1e-9,
    "acceptable_tol": 1e-6,
    "acceptable_iter": 3,
    "max_iter": 100,
    "mu_init": 1e-10,
    "bound_push": 1e-9,
    "bound_frac": 1e-9,
    "bound_relax_factor": 0.0,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 1e12,
}


def solve(problem: Problem, point: Array, tolerance: float) -> tuple[Array, Accuracy]:
    """IPOPT's optimum near a point, on meshes that are refined until the integrator confirms it."""
    if not all(trial.dynamics.is_collocated for trial in problem.trials):
        return point, Accuracy(0.0, 0)
    iterations = 0

    def attempt(local: float) -> tuple[Array, Accuracy] | Miss:
        nonlocal point, iterations
        before = np.linalg.norm(problem.residuals(point)[0])
        discretised = Discretised(problem, point, local)
        nlp = Nlp(discretised.model)
        outcome = solve_scaled(nlp, discretised.factors, _OPTIONS)
        iterations += outcome.iterations
        if not outcome.converged:
            return Miss.unsolved(outcome)
        assign(nlp.variables, outcome.point)
        found = values_of(discretised.model.unknown.values())
        error = discretised.error(found)
        if np.linalg.norm(problem.residuals(found)[0]) > before + tolerance * problem.norm:
            return Miss("fits worse than that")
        point = found
        return (point, Accuracy(error, iterations)) if error <= tolerance else Miss.off_by(error, tolerance)

    def message(fault: str) -> str:
        near = ", ".join(f"{name} = {value:.4g}" for name, value in zip(problem.names, point, strict=True))
        return (
            f"The best fit is near {near}, but IPOPT's solution of the discretised model {fault}. "
            "Narrow the bounds, estimate fewer parameters, or raise study.tolerance."
        )

    return refine(attempt, tolerance, message)


class Discretised:
    """The model, filled in from the integrator at a point. `factors` scale it, by the id of each item."""

    def __init__(self, problem: Problem, point: Array, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.model = model = pyo.ConcreteModel(name="fit")
        model.unknown = pyo.Var(problem.names)
        model.variables, model.equations = pyo.VarList(), pyo.ConstraintList()
        unknowns, sizes = list(model.unknown.values()), problem.sizes(point)
        assign(unknowns, point)
        for variable, low, high in zip(unknowns, problem.low.tolist(), problem.high.tolist(), strict=True):
            variable.bounds = (low, high)
        self.factors = dict(zip(map(id, unknowns), (1 / sizes).tolist(), strict=True))
        self._least: list[float] = []
        self._formulas: dict[tuple[int, bytes], Formula] = {}

        # In these units the objective is near 1, unless the fit is almost exact.
        residuals = problem.residuals(point)[0]
        unit = max(float(np.linalg.norm(residuals)), 1e-2 * problem.norm)
        self._predicted: list[list[VarData]] = []
        squares = []
        for trial, own in zip(problem.trials, problem.places, strict=True):
            rows = [
                r for run in trial.runs for r in self._add_run(run, [unknowns[k] for k in own], point[own])
            ]
            self._predicted.append([])
            for row, column in zip(*np.nonzero(trial.weights), strict=True):
                root = float(np.sqrt(trial.weights[row, column])) / unit
                predicted = self._variable(pyo.value(rows[row][column]), 1 / root)
                model.equations.add(predicted == rows[row][column])
                self._predicted[-1].append(predicted)
                squares.append((root * (predicted - float(trial.values[row, column]))) ** 2)
        drift = (((v - a) / s) ** 2 for v, a, s in zip(unknowns, point.tolist(), sizes.tolist(), strict=True))
        model.objective = pyo.Objective(expr=sum(squares) + _ANCHOR * sum(drift))
        self.factors[id(model.objective)] = 1.0

    def error(self, point: Array) -> float:
        """The largest difference from the integrator, over the highest value of its quantity in its trial."""
        errors = [0.0]
        for trial, own, variables in zip(
            self.problem.trials, self.problem.places, self._predicted, strict=True
        ):
            exact, used = trial.predict(point[own])[0], trial.weights > 0
            sizes = np.fmax.reduce(np.abs(np.vstack([np.where(used, exact, 0.0), trial.values])))
            sizes = np.maximum(sizes, 1e-4 * sizes.max() + 1e-300)
            errors += list(np.abs(values_of(variables) - exact[used]) / sizes[np.nonzero(used)[1]])
        return float(max(errors))

    def _variable(self, value: float, size: float) -> VarData:
        variable = self.model.variables.add()
        variable.set_value(value, skip_validation=True)
        self.factors[id(variable)] = 1 / size
        return variable

    def _named(self, term: Term, value: float, size: float) -> VarData:
        variable = self._variable(value, size if size > 1e-100 else 1.0)
        self.model.equations.add(variable == term)
        return variable

    def _formula(self, owner: Symbols, results: ca.SX, constants: Array, floored: bool) -> Formula:
        """A law's slope or the measured quantities, of the state, the unknowns and τ."""
        constants = constants if floored else np.append(constants[:-1], -np.inf)
        key = (id(results), constants.tobytes())
        if key not in self._formulas:
            symbols = ca.vertcat(owner.x, owner.unknowns, owner.tau)
            self._formulas[key] = Formula(symbols, ca.substitute(results, owner.constants, ca.SX(constants)))
        return self._formulas[key]

    def _add_run(self, run: Run, unknowns: list[VarData], point: Array) -> list[list[Term]]:
        """Returns the measured quantities at each row."""
        dynamics, x = run.dynamics, run.first_state(point)
        path = sketch(run.pieces, x, point, 50)[1] if run.pieces else x[None]
        sizes = np.maximum(np.abs(path).max(axis=0), 1e-4 * dynamics.symbols.scale)
        # The floor under concentrations is a kink, so it is left out unless the exact course meets it.
        floored = bool(np.any(path < -1e-5 * dynamics.symbols.scale))
        self._least = [*(1e-6 * sizes).tolist(), *(1e-3 * np.abs(point)).tolist(), 0.0]
        state: list[Term] = x.tolist()
        if run.start is None:
            free = np.flatnonzero(run.free(x[: len(dynamics.plant.scale)])).tolist()
            for k in free:
                state[k] = self._variable(float(x[k]), float(sizes[k]))
        else:
            for k, n in zip(*np.nonzero(run.start_directions), strict=True):
                state[k] = float(run.start_directions[k, n]) * unknowns[n]
        stops, first = [state], state
        if run.start is None and not run.period:
            law = dynamics.flowing(())
            formula = self._formula(law.symbols, law.terms, dynamics.constants(run.p, seconds=1.0), floored)
            slopes = formula([*state, *unknowns, 0.0], self._least, self._named)
            for k in free:
                self.model.equations.add(slopes[k] == 0)
        for number, piece in enumerate(run.pieces, 1):
            if piece.law.is_jump and not piece.law.is_still:
                formula = self._formula(piece.law.symbols, piece.law.terms, piece.constants, floored)
                state = formula([*state, *unknowns, 0.0], self._least, self._named)
                x = next(passages([piece], x, point)).states[-1]
            if piece.law.is_jump or piece.law.is_still:
                stops += [state] * len(piece.stops)
            else:
                widest = _widest(
                    piece, x, point, sizes, [k for g in dynamics.plant.groups for k in g.leaders]
                )
                mesh, exact = fit_mesh(
                    piece.law.ode,
                    x,
                    piece.arguments(point),
                    Mesh.uniform(1),
                    sizes,
                    self.tolerance / 3,
                    widest,
                )
                nodes = self._add_piece(piece, mesh, exact, sizes, state, unknowns, floored)
                stops += [between(nodes, mesh, tau) for tau in piece.stops]
                state, x = nodes[-1], exact[-1]
            for k in free if number == run.period else ():
                self.model.equations.add(state[k] == first[k])
        return [
            self._formula(dynamics.symbols, dynamics.watched, constants, floored)(
                [*stops[stop], *unknowns, 0.0], self._least, self._named
            )
            for stop, constants in zip(run.samples, run.constants, strict=True)
        ]

    def _add_piece(
        self,
        piece: Piece,
        mesh: Mesh,
        exact: Array,
        sizes: Array,
        start: list[Term],
        unknowns: list[VarData],
        floored: bool,
    ) -> list[list[Term]]:
        """Returns the state at each point of the mesh's grid."""
        if len(self.model.variables) + exact.size > MAX_VARIABLES:
            raise SolveError(
                f"The discretised runs need more than {MAX_VARIABLES:,} variables. Fit shorter runs, or "
                "raise study.tolerance."
            )
        formula = self._formula(piece.law.symbols, piece.law.terms, piece.constants, floored)
        nodes = [start, *(list(map(self._variable, row, sizes.tolist())) for row in exact[1:].tolist())]
        at_nodes = zip(nodes[1:], mesh.grid[1:].tolist(), strict=True)
        slopes = [formula([*node, *unknowns, tau], self._least, self._named) for node, tau in at_nodes]
        spans = [[width] * len(start) for width in mesh.widths.tolist()]
        for equation in chain(*collocation_equations(nodes, spans, slopes)):
            self.model.equations.add(equation)
        return nodes


def _widest(piece: Piece, x: Array, point: Array, sizes: Array, living: list[int]) -> float:
    """An error in a small inoculum grows with it, so no element may span more than a few doublings."""
    small = [k for k in living if 0 < x[k] < 1e-2 * sizes[k]]
    if not small:
        return 1.0
    grid = np.linspace(0, 1, 101)
    path = np.vstack([x, piece.law.ode.path(x, piece.arguments(point), grid[1:])])[:, small]
    fastest = np.diff(np.log(np.maximum(path, x[small])), axis=0).max() / grid[1]
    return float(np.clip(1.5 / max(fastest, 1e-9), 0.01, 1.0))
