"""An input through time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import TIME
from sbr_idaes.results.readout import Readout
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.pattern import check_may_change

MAX_TIMES = 1_000_000


@dataclass
class Change:
    """An input through time. It steps to each value at its time, or with `ramp` moves there linearly.

    Args:
        input: a fixed variable, such as an inlet's flow or concentration, or a kinetic parameter.
        times: rising, in the study's unit of time.
        values: one for each time, in the study's units. A temperature is in °C.
        ramp: join the values by straight lines.
        replaces_pattern: from its first time, a pattern no longer multiplies this input.
    """

    input: VarData | Input
    times: Sequence[float]
    values: Sequence[float]
    ramp: bool = False
    replaces_pattern: bool = False


def read_change(change: Change, readout: Readout, plant: Plant) -> tuple[Array, Array, Array, bool]:
    """As `Forcing` takes it, for the parameters of a plant."""
    moved = Input.of(change.input, readout.units)
    instants, values = (
        rising_times(change.times, f"the times of {moved.name}"),
        np.array(change.values, float),
    )
    if len(values) != len(instants):
        raise InputError(
            f"{moved.name}: give one value for each time, not {len(values)} for {len(instants)}."
        )
    check_may_change(moved, readout)
    # A stopped feed has no steady state, but a plant may pass through it.
    may_stop = all(variable.lb == 0 for variable in moved.variables)
    checked = values[values != 0] if may_stop else values
    for value in (checked.min(), checked.max()) if len(checked) else ():
        moved.check_value(value, f"the values of {moved.name}")
    direction = plant.direction(moved.variables, moved.rates)
    return direction, instants * readout.units.size(TIME), values - moved.value, change.ramp


def rising_times(times: Sequence[float], place: str) -> Array:
    given = np.array(times, dtype=float)
    if not 1 <= len(given) <= MAX_TIMES:
        raise InputError(f"{place}: give 1 to {MAX_TIMES} times.")
    if not (np.all(np.isfinite(given)) and given[0] >= 0 and np.all(np.diff(given) > 0)):
        raise InputError(f"{place}: times must rise, from 0 or later.")
    return given
