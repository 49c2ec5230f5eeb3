"""Inputs that repeat, the peaks that they cause, and the cycle that an SBR runs in a storm."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.expression import ExpressionData, ScalarExpression
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables

from sbr_idaes.dynamics.period_map import Rhythm
from sbr_idaes.dynamics.real_time import Switch
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Templates, Term
from sbr_idaes.quantities import FLOW, TIME
from sbr_idaes.results.readout import Readout
from sbr_idaes.studies.inputs import Input

MAX_POINTS = 100_000
_TRICKLE = 1e-12
"""What is left of an input that stops, since a mixer's equations divide by its outflow."""

_DAY = 86400.0


@dataclass
class Pattern:
    """Factors on some inputs that repeat. Straight lines join the points, and the last to the first.

    Args:
        period: in the study's unit of time. For an SBR, a whole number of cycles.
        time: the points, rising from 0 or later, and all before the period.
        factors: pairs of a fixed variable, such as a feed's flow, and its factor at each point.
    """

    period: float
    time: Sequence[float]
    factors: Sequence[tuple[VarData | Input, Sequence[float]]]


@dataclass
class Storm:
    """The cycle that each tank of an SBR runs, if it starts one while the feed's flow is high.

    Args:
        above: that flow, in the study's units.
        settings: pairs of a fixed variable of the SBR, such as a duration, and its value in those units.
    """

    above: float
    settings: Sequence[tuple[VarData | Input, float]]


class _Peak(ScalarExpression):
    pass


def peak(expression: Term) -> ExpressionData:
    """The highest value that an expression takes over a pattern's period, for an objective or a limit.

    Args:
        expression: in the variables of streams and continuous tanks, such as the effluent's ammonium.
    """
    marked = _Peak(expr=expression, name="peak")
    marked.construct()
    return marked


def peaks_in(expressions: Iterable[Term]) -> list[ExpressionData]:
    read = Templates()
    for expression in expressions:
        read.add(expression)
    return [named for named in read.named_expressions if isinstance(named, _Peak)]


def check_may_change(moved: Input, readout: Readout) -> None:
    constant = {id(variable) for unit in readout.plant.units for variable in unit.constants()}
    if constant.intersection(map(id, moved.variables)):
        raise InputError(f"{moved.name}: volumes, tanks and durations cannot change during a transient.")


def rhythm_of(pattern: Pattern | None, readout: Readout) -> Rhythm:
    """With no pattern, the plant repeats with its cycle."""
    if pattern is None:
        return Rhythm.flat(readout.plant.period or _DAY)
    size, place = readout.units.size(TIME), "feed.pattern"
    period, at = pattern.period * size, np.array(pattern.time, float) * size
    if not 0 < period < np.inf:
        raise InputError(f"{place}.period: it must be above zero.")
    if not (1 <= len(at) <= MAX_POINTS and at[0] >= 0 and np.all(np.diff(np.append(at, period)) > 0)):
        raise InputError(
            f"{place}.time: times rise from 0 or later, and end before the period of {pattern.period:g}. "
            f"Give 1 to {MAX_POINTS:,} of them."
        )
    seconds, variables, columns = np.union1d(at, [0.0, period]), list[VarData](), []
    for given, factors in pattern.factors:
        check_may_change(moved := Input.of(given, readout.units), readout)
        values = np.array(factors, float)
        if values.shape != at.shape or not (np.all(np.isfinite(values) & (values >= 0)) and values.any()):
            raise InputError(
                f"{place}: give {moved.name} one factor for each of the {len(at)} times, none negative and "
                "not all zero."
            )
        if any(variable is moved.variables[0] for variable in variables):
            raise InputError(f"{place}: {moved.name} is named twice.")
        variables.append(moved.variables[0])
        columns.append(np.interp(seconds, at, np.maximum(values, _TRICKLE), period=period))
    return Rhythm(seconds, variables, np.array(columns).reshape(-1, len(seconds)).T)


def switch_of(storm: Storm | None, readout: Readout) -> Switch | None:
    if storm is None:
        return None
    units, flow, place = [cycle.unit for cycle in readout.plant.cycles], readout.feed.flow_vol, "study.storm"
    if not (units and flow.fixed):
        raise InputError(f"{place}: it is for an SBR whose feed has a given flow.")
    if not (0 < storm.above < np.inf and storm.settings):
        raise InputError(f"{place}: give a flow above zero, and at least one setting.")
    built = {id(variable) for unit in units for variable in unit.constants()}
    segments = (segment for cycle in readout.plant.cycles for segment in cycle.schedule.segments)
    built -= {id(variable) for segment in segments for variable in identify_variables(segment.duration)}
    settings: dict[int, tuple[VarData, float]] = {}
    for given, value in storm.settings:
        (moved := Input.of(given, readout.units)).check_value(value, f"{place}.set")
        for variable, rate in zip(moved.variables, moved.rates, strict=True):
            if id(variable) in built or not any(variable.parent_block() is unit for unit in units):
                raise InputError(f"{place}.set: {moved.name} is no setting of an SBR's cycle.")
            before = settings.get(id(variable), (variable, variable.value))[1]
            settings[id(variable)] = variable, before + rate * (value - moved.value)
    return Switch(flow, storm.above * readout.units.size(FLOW), list(settings.values()))
