"""The descent on all scenarios together. Each is integrated alone, so the work grows as their number."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from sbr_idaes.deadline import note_progress
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.templates import Array
from sbr_idaes.studies.optimize.descent import WITHIN, Descent, DesignSpace, Sloped, Trial, starting_designs
from sbr_idaes.studies.optimize.limits import Miss
from sbr_idaes.studies.optimize.problem import Decision
from sbr_idaes.studies.scenarios.members import Member, PatternMember

_MOST_STARTS, _OWN_STARTS, _SPARE_ATTEMPTS = 12, 3, 1


@dataclass
class Joint(Trial):
    parts: list[Trial]


@dataclass
class JointFoothold(Sloped):
    parts: list[Sloped]


def shortfall_of(trial: Trial) -> float:
    return sum(miss.shortfall for miss in trial.misses)


class ScenarioSpace(DesignSpace[JointFoothold]):
    """The first `shared` decisions are every member's. `weights` sum to 1."""

    def __init__(
        self, members: Sequence[Member], weights: Array, decisions: Sequence[Decision], shared: int
    ) -> None:
        ranges = np.array([(decision.low, decision.high) for decision in decisions]).reshape(-1, 2).T
        super().__init__(ranges, [limit for member in members for limit in member.limits])
        self.members, self.weights, self.decisions, self.shared = members, weights, decisions, shared

    def _stacked(self, rows: Sequence[Array]) -> Array:
        """The weighted objective, then all the limits' rows, then all the lacks'."""
        pairs = list(zip(self.members, rows, strict=True))
        objective = np.tensordot(self.weights, [own[0] for own in rows], 1)
        limits, lacks = zip(*(np.split(own[1:], [member.side_count]) for member, own in pairs), strict=True)
        return np.concatenate([objective[None], *limits, *lacks])

    def _joined(self, design: Array, parts: Sequence[Trial]) -> Joint:
        figures = self._stacked([part.figures for part in parts])
        figures[1 : 1 + len(self.sides)] += [WITHIN * abs(limit.sign) for limit, _ in self.sides]
        misses = [
            Miss(f"'{miss.name}' cannot be met in {member.name}", *miss[1:])
            for member, part in zip(self.members, parts, strict=True)
            for miss in part.misses
        ]
        return Joint(design, [], figures, misses, list(parts))

    def tried(self, start: JointFoothold, move: Array) -> Trial | None:
        parts = []
        for member, before in zip(self.members, start.parts, strict=True):
            own = move[member.places]
            if (part := member.tried(before, own) if own.any() else before) is None:
                return None
            parts.append(part)
        return self._joined(self.moved(start.design, move), parts)

    def sloped(self, trial: Trial, is_first: bool = False) -> JointFoothold | None:
        assert isinstance(trial, Joint)
        parts, rows = [], []
        for member, part in zip(self.members, trial.parts, strict=True):
            own = part if isinstance(part, Sloped) and not is_first else member.sloped(part, is_first)
            if own is None:
                return None
            parts.append(own)
            rows.append(spread := np.zeros((len(own.figures), len(trial.design))))
            spread[:, member.places] = own.slopes
        joint = self._joined(trial.design, parts)
        note_progress(f"The search had come to {self.described(trial.design)}, which is not verified.")
        return JointFoothold(joint.design, [], joint.figures, joint.misses, self._stacked(rows), parts)

    def dependence(self, here: JointFoothold) -> Array:
        """Which decisions each figure can depend on."""
        own = (np.isin(np.arange(len(here.design)), member.places) for member in self.members)
        found = self._stacked(
            [np.tile(row, (len(p.figures), 1)) for row, p in zip(own, here.parts, strict=True)]
        )
        found[0] = 1.0
        return found

    def described(self, design: Array) -> str:
        shown = zip(self.decisions[: self.shared or None], design, strict=False)
        return ", ".join(f"{decision.input.name} = {value:.4g}" for decision, value in shown)

    def _start_at(self, design: Array) -> tuple[Joint, bool]:
        """Each member's own settings are the first that work, and the start is sound if they all do."""
        parts, is_sound = [], True
        for member in self.members:
            own, found, refusal = member.places[self.shared :], [], None
            for settings in islice(
                starting_designs(self.ranges[:, own], design[own]), _OWN_STARTS if own else 1
            ):
                try:
                    trial, lacks = member.seeded(np.append(design[: self.shared], settings))
                except (InputError, SolveError) as error:
                    refusal = refusal or type(error)(f"study.scenario.{member.name}: {error}")
                    continue
                found.append((lacks and bool(trial.misses), shortfall_of(trial), trial))
                if not found[-1][0]:
                    break
            if not found:
                assert refusal is not None
                raise refusal
            is_stuck, _, trial = min(found, key=lambda entry: entry[:2])
            design, is_sound = design.copy(), is_sound and not is_stuck
            design[member.places] = trial.design
            parts.append(trial)
        return self._joined(design, parts), is_sound

    def starts(self) -> Iterator[Joint]:
        """One that misses a limit and lacks a population waits: no slope leads back from washout."""
        given, waiting = (
            np.array([decision.input.value for decision in self.decisions]).clip(*self.ranges),
            [],
        )
        refusals: list[Exception] = []
        count = _MOST_STARTS if self.shared else 1
        for built in islice(starting_designs(self.ranges[:, : self.shared], given[: self.shared]), count):
            try:
                start, is_sound = self._start_at(np.append(built, given[self.shared :]))
            except (InputError, SolveError) as error:
                refusals.append(error)
                continue
            yield from [start] * is_sound
            waiting += [start] * (not is_sound)
            if len(waiting) > _OWN_STARTS:
                break
        if len(refusals) == count:
            raise refusals[0]
        yield from sorted(waiting, key=shortfall_of)

    def _descended(self, start: Joint) -> JointFoothold | None:
        if not len(start.design):
            parts = [Sloped(**vars(part), slopes=np.zeros((len(part.figures), 0))) for part in start.parts]
            return JointFoothold(
                start.design, [], start.figures, start.misses, np.zeros((len(start.figures), 0)), parts
            )
        if (first := self.sloped(start, is_first=True)) is None:
            return None
        descent = _Descent(self, first)
        descent.settled = 1e-4 if any(isinstance(member, PatternMember) for member in self.members) else 1e-5
        descent.run()
        return descent.here

    def _beyond_washout(self, end: JointFoothold) -> JointFoothold:
        """Unless a limit needs the populations that hold an optimum back, a better one lies past them."""
        if end.misses or not any(m.can_lose_fading(p) for m, p in zip(self.members, end.parts, strict=True)):
            return end
        # On the edge a lost population could just return, so the search goes on from a little past it.
        for length in 0.02, 0.1:
            try:
                past = self._start_at(self.moved(end.design, -length * np.sign(end.slopes[0])))[0]
            except (InputError, SolveError):
                continue
            if (beyond := self._descended(past)) and not beyond.misses and beyond.figures[0] < end.figures[0]:
                return beyond
        return end

    def best(self, starts: int) -> JointFoothold:
        ends: list[JointFoothold] = []
        for start in self.starts():
            if (end := self._descended(start)) is not None:
                ends.append(self._beyond_washout(end))
            if sum(not end.misses for end in ends) >= starts or len(ends) >= starts + _SPARE_ATTEMPTS:
                break
        if not ends:
            raise SolveError("No optimum was found. Try narrower ranges, or values nearer a workable design.")
        best = min(ends, key=lambda end: (shortfall_of(end), end.figures[0]))
        if best.misses:
            unmet = "; ".join(
                f"{miss.name}, where the best value reached is {miss.value:.5g}" for miss in best.misses
            )
            where = f" That is at {self.described(best.design)}." * bool(len(best.design))
            raise SolveError(f"study.subject_to: {unmet}.{where} Relax the limit, or widen study.vary.")
        return best


class _Descent(Descent[JointFoothold]):
    designs: ScenarioSpace

    def _step_to(self, trial: Trial, move: Array) -> bool:
        if (there := self.designs.sloped(trial)) is not None:
            self._stand_on(there, move, self.designs.dependence(there))
        return there is not None
