"""All scenarios as one NLP, with what is built shared between them."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData

from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.numerics.templates import Array, assign
from sbr_idaes.studies.optimize.problem import DesignProblem
from sbr_idaes.studies.scenarios.members import SteadyMember
from sbr_idaes.studies.scenarios.search import ScenarioSpace


class JointProblem(DesignProblem):
    """The members' models are blocks of one model, until `close`."""

    def __init__(self, space: ScenarioSpace, members: Sequence[SteadyMember]) -> None:
        self.members, self.parts = members, [member.problem for member in members]
        self.decisions, self.ranges, self.margin = space.decisions, space.ranges, None
        self.limits = [limit for part in self.parts for limit in part.limits]
        self.plants = [plant for part in self.parts for plant in part.plants]
        self.model, self._undo = pyo.ConcreteModel(), ExitStack()
        for k, root in enumerate([part.model.model() for part in self.parts]):
            self._undo.callback(setattr, root, "_name", root._name)
            self.model.add_component(f"scenario_{k}", root)
            self._undo.callback(self.model.del_component, root)
        self.block = self.model.joint = block = pyo.Block(concrete=True)
        block.decision = pyo.Var(range(len(self.decisions)), bounds=lambda _, k: self.ranges[:, k].tolist())
        block.sharing = pyo.ConstraintList()
        for member, part in zip(members, self.parts, strict=True):
            for place, own in zip(member.places, part.block.decision.values(), strict=True):
                block.sharing.add(own == block.decision[place])
        goals = (
            weight * member.goal[0] for weight, member in zip(space.weights.tolist(), members, strict=True)
        )
        block.objective = pyo.Objective(expr=sum(goals), sense=members[0].goal[1])

    def close(self) -> None:
        self._undo.close()

    def set_design(self, design: Array) -> None:
        assign(self.block.decision.values(), design)
        for member in self.members:
            member.problem.set_design(design[member.places])

    def _own_factors(self, elastic: bool) -> dict[int, float]:
        found = dict(zip(map(id, self.block.decision.values()), 1 / self.sizes(self.design), strict=True))
        for part in self.parts:
            found |= part._own_factors(elastic)
        return found

    def _limit_rows(self) -> list[ConstraintData]:
        return [row for part in self.parts for row in part._limit_rows()]

    def _clear_absent(self, plant: Plant) -> None:
        for part in (part for part in self.parts if any(own is plant for own in part.plants)):
            part._clear_absent(plant)

    @contextmanager
    def _freed(self, elastic: bool) -> Iterator[None]:
        with ExitStack() as undo:
            for part in self.parts:
                undo.enter_context(part._freed(elastic))
                part.block.objective.deactivate()
                for decision in part.block.decision.values():
                    undo.callback(setattr, decision, "bounds", decision.bounds)
                    decision.bounds = None, None
            yield

    @contextmanager
    def _bounds(self, factors: dict[int, float]) -> Iterator[None]:
        with ExitStack() as undo:
            for part in self.parts:
                undo.enter_context(part._bounds(factors))
            yield
