"""How closely each released figure must be met, from the accuracy that its study states."""

import re
from typing import NamedTuple


class Near(NamedTuple):
    """As in `steady`, an error counts against the value plus a share of its quantity's peak."""

    relative: float
    of_peak: float = 1e-3
    absolute: float = 1e-8

    def holds(self, old, new, peak):
        return abs(new - old) <= self.relative * (abs(old) + self.of_peak * peak) + self.absolute


PRESENT = "The key stays, with the same kind of value."
ANY_ORDER = "Each old entry is among the new ones."
CURVES = "The old points lie on the new curves."

SOLVED = Near(5e-5)
"""Two answers that are each within 1e-5 of the truth, and ratios of such answers."""
AT_AN_OPTIMUM = Near(1e-2, absolute=1e-6)
"""Where an objective is flat, the decisions are known to the square root of its accuracy."""
FITTED = Near(1e-3, of_peak=1e-2)
"""Far less than any standard error of these fits."""
OFF_CURVE = 0.03
"""A share of each quantity's range. A chord between two points of a curve misses it by less."""

_ALWAYS = [
    (r"(verdict|warnings|finding|reason|stopped|solved_by|iterations|balance_closure|format)$", PRESENT),
    (r"^(rows/\d+/|states/\d+/|plants/[^/]+/)?error$", PRESENT),
    (r"(^|/)(states|limits|assumptions|regions)$", ANY_ORDER),
    (r"^(branches|boundaries|profile)$", CURVES),
    (r"^special/\d+/branch$|^regions/\d+/[xy](_axis)?$", PRESENT),
    (r"^regions/\d+/share$", Near(0, absolute=0.01)),  # Counted on a grid, between chords.
    (r"^special/\d+/(start|tank|total_biomass)", Near(1e-3)),  # At a fold the state is ill-conditioned.
    (r"^(peak_time|recovery_time)/", Near(2e-2)),  # Read from a fine grid.
    (r"^least_inoculum/", Near(1e-3)),  # A bisection, on trials of finite length.
]
_SOLVED = [
    (r"multiplier", Near(5e-5, absolute=1e-5)),
    (r"eigenvalue", Near(1e-3, of_peak=0, absolute=1e-5)),
    (r"peak_solids", Near(1e-3)),  # Taken at a point of the mesh.
]
_OPTIMUM = [
    # Its least volume is set by the schedule alone, and many sludge ages reach it.
    (r"^plants/SBR/(?!objective$|stable$|washed_out|feed|units|study$)", PRESENT),
    (r"(objective|total \(h\)|two stages \(h\))$", Near(1e-4)),
    (r"/(bound|removal)$|(^|/)feed/", SOLVED),
    (r"shadow_price$", Near(5e-2, absolute=1e-6)),
    (r"multiplier|eigenvalue", Near(2e-2, of_peak=0, absolute=1e-3)),
    (r"equalisation_volume$", Near(1e-2, absolute=1)),  # Zero where an optimum just keeps a tank filling.
]
_FIT = [
    (r"^(comparison/\d+/)?objective$", Near(1e-4)),
    (r"standard_errors|intervals", Near(1e-2, of_peak=0.1)),
    (r"correlations|akaike_weight", Near(0, absolute=1e-2)),
    (r"aicc?$", Near(1e-4, absolute=0.05)),
]
_BY_STUDY = {
    None: (_SOLVED, SOLVED._replace(absolute=1e-12)),  # A model, whose flows in SI units are small.
    "fit": (_FIT, FITTED),
    "infer": ([(r"^error/", Near(1e-3, absolute=1e-5))], SOLVED),
    "shortcut": (
        [
            (r"(^|/)error/", Near(0, absolute=1e-3)),
            (r"/critical/", Near(1e-3, of_peak=1)),
            (r"^full/(critical_time|decay_factor|lowest_oxygen|kla_needed)$|_error$", Near(2e-3)),
            *_SOLVED,
        ],
        SOLVED,
    ),
} | dict.fromkeys(("optimize", "comparison", "staging"), (_OPTIMUM, AT_AN_OPTIMUM))

_FRAMES = [
    (r"^[^/]+$", ANY_ORDER),
    (r"/(error|balance_closure|warnings|reason|state|at \(\w+\))$", PRESENT),
    (r"^regions/\d+/(?!region$|stable states$)", PRESENT),
    (r"\(%\)$", Near(0, absolute=0.1)),
    (r"/recovery time", Near(2e-2)),
    (r"^periodic_state/\d+/full model$", Near(2e-3, of_peak=0.5)),  # Some are read at the critical time.
    (r"multiplier$|eigenvalue$", Near(2e-2, absolute=1e-3)),
]


class Rules:
    """The first pattern that a path such as `effluent/S_NH` matches gives its rule."""

    def __init__(self, patterns, otherwise):
        self.patterns, self.otherwise = [(re.compile(p), rule) for p, rule in patterns], otherwise

    def at(self, path):
        return next((rule for pattern, rule in self.patterns if pattern.search(path)), self.otherwise)


def _study_of(result):
    optimises = "objective" in result.get("column_units", {})
    return "optimize" if optimises else result.get("study")


def for_result(result):
    patterns, otherwise = _BY_STUDY.get(_study_of(result), (_SOLVED, SOLVED))
    flat = [(f"^peak_time/{re.escape(name)}$", PRESENT) for name in _without_a_sharp_peak(result)]
    diagnostics = _ALWAYS if result.get("study") not in ("infer", "shortcut") else [_ALWAYS[0], *_ALWAYS[2:]]
    return Rules([(r"^column_units/", SOLVED), *flat, *diagnostics, *patterns], otherwise)


def for_frames(result):
    """Frames repeat the result's figures side by side, so the loosest of a study's tolerances holds."""
    if result.get("study") == "comparison":
        return Rules(
            [(r"^decisions/[6-9]/optimum$|^comparison/2/(effluent|sludge|washout)", PRESENT), *_FRAMES],
            AT_AN_OPTIMUM,
        )
    loose = _study_of(result) in ("fit", "optimize", "staging")
    return Rules(_FRAMES, Near(5e-2, of_peak=0.1, absolute=1e-3) if loose else Near(2e-3, 1e-2, 1e-6))


def _without_a_sharp_peak(result):
    """On a plateau, rounding decides when the highest value comes."""
    for name, peak in result.get("peak_effluent", {}).items():
        if "cycle_effluent" in result:
            others = sorted(result["cycle_effluent"][name])[-2:-1]
        else:
            course = (result["concentration"] | result["measures"])[name]
            others = [(result["final_effluent"] or {}).get(name, peak), course[0]]
        if peak <= 1.001 * max(others, default=0):
            yield name
