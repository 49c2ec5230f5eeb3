"""The [study] keys of `optimize`."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any

import pyomo.environ as pyo
from pydantic import BeforeValidator, Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.feed_pattern import pattern_of
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.permit_table import permit_of
from sbr_idaes.cases.phase_inputs import segments_of, share_groups
from sbr_idaes.cases.study_table import Range, StudyTable, by_path
from sbr_idaes.cases.tables import Name
from sbr_idaes.errors import InputError, shorten
from sbr_idaes.measurements import Measurements, report
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Table
from sbr_idaes.studies.optimize.study import optimize
from sbr_idaes.studies.scenarios.scenario import Scenario
from sbr_idaes.studies.scenarios.study import MAX_SCENARIOS

_COMPARISON = re.compile(r"(<=|>=|==|<|>|≤|≥|=)")
_NUMBER_WITH_UNIT = re.compile(r"[-+]?\d[\d.]*(?:[eE][-+]?\d+)? +(?:[^\W\d_]|1/)[^.]*")


_Ranges = Annotated[dict[str, Range], BeforeValidator(by_path)]


class ScenarioTable(Table):
    name: Name
    weight: Annotated[float, Field(ge=0, le=1e12)] = 1.0
    set: dict[str, Any] = {}


class OptimizeTable(StudyTable):
    minimize: str | None = None
    maximize: str | None = None
    subject_to: Annotated[list[str], Field(max_length=200)] = []
    vary: _Ranges
    adjust: _Ranges = {}
    scenario: Annotated[list[ScenarioTable], Field(max_length=MAX_SCENARIOS)] = []
    margin: Annotated[Any, BeforeValidator(by_path)] = None
    starts: Annotated[int, Field(ge=1, le=30)] = 1

    def run(self, case: Case) -> Result:
        from sbr_idaes.cases.design_choices import best_design  # It builds on this table.

        return best_design(case, self)

    def posed_on(
        self, case: Case, name: str = "", weight: float = 1.0
    ) -> tuple[Scenario, list[Measurements]]:
        """The optimisation in a case's own Pyomo terms, and the file of its pattern."""
        if (self.minimize is None) == (self.maximize is None):
            raise InputError("study.minimize: give either this or maximize.")
        (pattern, files), paths = pattern_of(case), Paths(case)
        built_once, adjusted = (_by_segment(table, case) for table in (self.vary, self.adjust))
        ranges = {
            path: [paths.read(path, end, f"study.{key}.{path}") for end in ends]
            for key, table in (("vary", built_once), ("adjust", adjusted))
            for path, ends in table.items()
        }
        texts = [*(term.comparison for term in permit_of(case)), *self.subject_to]
        limits = {name: relation for text in texts for name, relation in _relations(text, paths).items()}
        for varied, rest in share_groups(ranges, case.plant.figures()):
            if rest and sum(ranges[path][1] for path in varied) > 1:
                limits |= _relations(f"{rest[0]} >= 0", paths)
        for path in self.following(case):
            low, high = ranges.pop(path)
            if not low < high:
                raise InputError(
                    f"study.vary: the range [{low:g}, {high:g}] of {path} is empty. Give [low, high]."
                )
            limits |= _relations(f"{low!r} <= {path} <= {high!r}", paths)
        shares = self._margin_shares()
        inputs = paths.inputs([*ranges, *(path for path in shares if path not in ranges)], "study.vary")
        named, place = (
            {moved.name: moved for moved in inputs},
            "study.maximize" if self.maximize else "study.minimize",
        )
        if isinstance(goal := paths.expression(self.maximize or self.minimize or "", place), float):
            raise InputError(f"{place}: it is a constant. Name a path, such as effluent.S.")
        decisions = [(named[path], low, high) for path, (low, high) in ranges.items()]
        vary, adjust = ([d for d in decisions if d[0].name in own] for own in (built_once, adjusted))
        margin = [(named[path], share) for path, share in shares.items()] or self.margin
        is_priced = case.costs is not None and "cost." in " ".join(
            [self.maximize or self.minimize or "", *texts]
        )
        built = dict(case.costs.built.items()) if case.costs is not None and is_priced else {}
        if case.costs is not None and not case.costs.blowers.value:
            built.pop("blowers", None)
        return Scenario(name, case.model, goal, vary, adjust, limits, weight, built, margin, pattern), files

    def run_alone(self, case: Case, start: Mapping[str, float] | None = None) -> Result:
        """With no scenarios and no whole numbers."""
        posed, files = self.posed_on(case)
        start_at(posed, start or {})
        result = optimize(
            case.model,
            vary=posed.vary,
            subject_to=posed.subject_to,
            margin=posed.margin,
            starts=self.starts,
            pattern=posed.pattern,
            units=case.units,
            tolerance=self.tolerance,
            **{"maximize" if self.maximize else "minimize": posed.objective},
        )
        result.data["decisions"] |= self.followers(case)
        report(result, files)
        return result

    def followers(self, case: Case) -> dict[str, float]:
        """Their values in the model as it stands."""
        following = self.following(case)
        paths = Paths(case) if following else None
        return {p: float(pyo.value(paths.expression(p, "study.vary"))) for p in following if paths}

    def following(self, case: Case) -> list[str]:
        """Varied paths that the other decisions determine. Their ranges become limits."""
        groups = share_groups(_by_segment(self.vary | self.adjust, case), case.plant.figures())
        last_shares = [varied[-1] for varied, rest in groups if not rest and len(varied) > 1]
        if case.table.sbr is None:
            return last_shares
        timing = [path for path in self.vary if path.endswith(".duration")]
        found = ["sbr.cycle_time"] if timing and "sbr.cycle_time" in self.vary else []
        text = " ".join([self.minimize or self.maximize or "", *self.subject_to])
        volume_follows = "sbr.volume" not in self.vary and re.search(r"sbr\.(total_)?volume", text)
        others = timing or {"sbr.volume", "sbr.cycle_time", "feed.flow"} & set(self.vary)
        flow_is_set = case.table.feed.flow is not None or "feed.flow" in self.vary
        if "sbr.exchange_ratio" in self.vary and flow_is_set and others and not volume_follows:
            found.append("sbr.exchange_ratio")
        return found + last_shares

    def _margin_shares(self) -> dict[str, float]:
        shares = self.margin if isinstance(self.margin, dict) else {}
        for share in shares.values() if shares else [self.margin or 0.0]:
            if isinstance(share, bool) or not isinstance(share, int | float) or not abs(share) < 1e3:
                raise InputError(
                    'study.margin: give a share such as 0.2, or shares by path: { "feed.flow" = 0.2 }.'
                )
        return shares


def start_at(scenario: Scenario, values: Mapping[str, float]) -> None:
    for moved, low, high in (*scenario.vary, *scenario.adjust):
        if moved.name in values:
            moved.set(min(max(values[moved.name], low), high))


def _by_segment(ranges: dict[str, Range], case: Case) -> dict[str, Range]:
    """A phase's range stands for each of its segments that has none of its own."""
    figures = case.plant.figures()
    return {
        own: ranges.get(own, ends)
        for path, ends in ranges.items()
        for own in segments_of(path, figures) or [path]
    }


def _relations(text: str, paths: Paths) -> dict[str, Any]:
    """The one or two comparisons in a limit's text, by name."""
    parts = [part.strip() for part in _COMPARISON.split(text)]
    if len(parts) not in (3, 5):
        raise InputError(
            f"study.subject_to: '{shorten(text)}' must be a comparison, such as 'effluent.S <= 1'."
        )
    named = [side for side in parts[::2] if side in paths.entries]

    def side_of(side: str) -> Any:
        if not _NUMBER_WITH_UNIT.fullmatch(side):
            return paths.expression(side, "study.subject_to")
        if len(named) != 1:
            raise InputError(
                f"study.subject_to: '{shorten(side)}' can carry a unit only beside a single path."
            )
        return paths.read(named[0], side, "study.subject_to")

    sides = [(side, side_of(side)) for side in parts[::2]]
    found = {}
    for sign, ((left_text, left), (right_text, right)) in zip(parts[1::2], pairwise(sides), strict=True):
        relation = left <= right if sign[0] in "<≤" else left >= right if sign[0] in ">≥" else left == right
        found[text if len(parts) == 3 else f"{left_text} {sign} {right_text}"] = relation
    return found
