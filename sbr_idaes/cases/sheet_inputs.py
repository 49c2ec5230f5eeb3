"""A value of a laboratory sheet as an input that a study moves continuously."""

import numpy as np

from sbr_idaes.cases.builder import Case
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Array
from sbr_idaes.properties.measured_feed import concentrations, dimension_of, per_gram, sheet_of
from sbr_idaes.quantities import Units
from sbr_idaes.studies.inputs import Input

SHEET_PATHS = ("feed.measured.", "feed.fractions.")
_STEP, _REACH, _HALVINGS = 1e-3, 1e3, 50


def sheet_input(path: str, case: Case, place: str) -> Input:
    """The rest of the sheet holds. The domain is where the components move in proportion to the value."""
    if "file" in (case.table.feed.pattern or {}):
        raise InputError(f"{place}: {path} cannot be varied while feed.pattern.file gives the feed.")
    feed, units = case.unit.inlet_state[0], case.units
    measured, name = sheet_of(feed), path.removeprefix("feed.measured.")
    assert measured is not None
    split, scale = measured.split, per_gram(name, units)
    refusal = InputError(f"{place}: {path} does not move the feed in proportion here, so use a sweep.")
    if name not in split.sheet or split.basis.contents:
        raise refusal

    def feed_at(amount: float) -> Array:
        try:
            moved = split.with_sheet({**split.sheet, name: amount})
        except InputError:
            return np.full(len(split.amounts), np.nan)
        return np.array(list(concentrations(moved, Units()).values()))

    start = split.sheet[name]
    size, base = start or 1.0, feed_at(start)
    slopes = (feed_at(start + _STEP * size) - base) / (_STEP * size)
    slopes = np.where(np.abs(slopes) * size < 1e-10 * base.max(), 0.0, slopes)

    def is_straight(amount: float) -> bool:
        line = base + slopes * (amount - start)
        return bool(np.all(np.abs(feed_at(amount) - line) <= 1e-9 * np.abs(line).max()))

    def edge(far: float) -> float:
        near = far if is_straight(far) else start
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            near, far = (middle, far) if is_straight(middle) else (near, middle)
        return near

    if not slopes.any() or not is_straight(start + _STEP * size / 2):
        raise refusal
    variables = [measured.layout.variable(feed, j) for j in split.basis.names.values()]
    rates = slopes / scale / np.array([Units().per(variable.get_units()) for variable in variables])
    moved = np.flatnonzero(rates)
    low, high = edge(0.0) * scale, edge(_REACH * size) * scale
    label = units.label(dimension_of(name))
    return Input(path, label, start * scale, [variables[k] for k in moved], rates[moved], low, high)
