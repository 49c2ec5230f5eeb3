"""What Lobo's closed forms take for granted, checked for one plant."""

from typing import NamedTuple

from sbr_idaes.kinetics.closed_forms import ClosedForms
from sbr_idaes.studies.shortcut.full_cycle import FullCycle

LEAST_SPEED = 0.9
LONGEST_STEP = 0.1
"""A transfer, or the response of oxygen, counts as instant up to this share of the time it competes with."""


class Assumption(NamedTuple):
    name: str
    holds: bool
    finding: str


def check_assumptions(forms: ClosedForms, full: FullCycle) -> list[Assumption]:
    model, given, time = forms.model, forms.operation, full.units.time
    critical = forms.periodic_critical_time
    found = [
        Assumption(
            f"{model.substrate} runs out in every cycle",
            forms.survives,
            f"growth needs {critical:.3g} {time} of the {given.reaction_time:.3g} {time} of reaction"
            + ("" if forms.survives else ", so the biomass washes out"),
        ),
        *_schedule(full, critical),
        Assumption(
            f"the feed holds no {model.biomass}",
            not given.feed[model.biomass],
            f"it holds {given.feed[model.biomass]:g} {full.readout.label(model.biomass)}",
        ),
    ]
    if model.oxygen:
        found += _aeration(forms, full)
    return found + (_excess(forms, full) if forms.survives else [])


def _schedule(full: FullCycle, critical: float) -> list[Assumption]:
    phases, reacting, time = full.phases, full.reacting, full.units.time
    last_fill = max(k for k, phase in enumerate(phases) if phase.fill)
    first_outflow = min(k for k, phase in enumerate(phases) if phase.draw or phase.waste)
    filling = sum(full.duration(phase) for phase in phases[: last_fill + 1] if phase in reacting)
    leaving = sum(full.duration(phase) for phase in phases[first_outflow:] if phase in reacting)
    last_waste = max((k for k, phase in enumerate(phases) if phase.waste), default=-1)
    wastes_first = last_waste < min(k for k, phase in enumerate(phases) if phase.draw)
    return [
        Assumption(
            "the fill is instant",
            filling <= LONGEST_STEP * critical,
            f"it spans {filling:.3g} {time} of reaction, and growth {critical:.3g} {time}",
        ),
        Assumption(
            "nothing leaves before the reaction ends",
            last_fill < first_outflow and leaving <= LONGEST_STEP * sum(map(full.duration, reacting)),
            f"{leaving:.3g} {time} of reaction follow the start of the first outflow",
        ),
        Assumption(
            "sludge is wasted before the draw",
            wastes_first or full.unit.carryover.value == 1,
            "it is" if wastes_first else "it is wasted from what the draw leaves",
        ),
    ]


def _aeration(forms: ClosedForms, full: FullCycle) -> list[Assumption]:
    given, main = forms.operation, max(full.reacting, key=full.duration)
    otherwise = sum(
        full.duration(phase)
        for phase in full.reacting
        if (full.kla(phase), full.setpoint(phase)) != (full.kla(main), full.setpoint(main))
    )
    time, critical = full.units.time, forms.periodic_critical_time
    return [
        Assumption(
            "aeration is the same throughout",
            otherwise <= LONGEST_STEP * critical,
            f"{otherwise:.3g} {time} of reaction are aerated otherwise than phase {main.name}",
        ),
        Assumption(
            "oxygen follows respiration at once",
            1 / given.kla <= LONGEST_STEP * critical,
            f"1/kLa is {1 / given.kla:.3g} {time}, and growth takes {critical:.3g} {time}",
        ),
    ]


def _excess(forms: ClosedForms, full: FullCycle) -> list[Assumption]:
    model, state, found = forms.model, forms.periodic_state(forms.periodic_critical_time), []
    for j in model.needs:
        label = full.readout.label(j)
        if j == model.substrate:
            level, when = state["start"][j] / 2, "when half is used"
        else:
            level, when = min(content[j] for content in state.values()), "at its lowest"
        speed = model.share_of_full_speed(j, level)
        finding = (
            f"{when}, {level:.3g} {label} allows {speed:.1%} of the highest growth rate"
            if level > 0
            else f"the closed forms take it to {level:.3g} {label}"
        )
        found.append(Assumption(f"{j} does not slow growth", level > 0 and speed >= LEAST_SPEED, finding))
    return found
