"""What an SBR tells of each phase, and of each segment of one."""

from sbr_idaes.dynamics.protocol import DynamicUnit, Figure
from sbr_idaes.quantities import CONCENTRATION, NUMBER, RATE, TIME
from sbr_idaes.unit_models.sbr.conditions import level_figure
from sbr_idaes.unit_models.sbr.phases import TRANSFERS


def phase_figures(unit: DynamicUnit) -> dict[str, Figure]:
    """A phase in segments has the sum of their shares, and the mean of their aeration."""
    tables = {
        "duration": (unit.duration, TIME),
        "elapsed": (unit.elapsed, TIME),
        "kla": (unit.kla, RATE),
        "field_kla": (unit.field_kla if unit.diffusers else {}, RATE),
        "oxygen_setpoint": (unit.oxygen_setpoint, CONCENTRATION),
        **{transfer: (unit.component(f"{transfer}_share"), NUMBER) for transfer in TRANSFERS},
    }
    found = {}
    for phase in unit.config.phases:
        parts = [part.name for part in phase.parts]
        for name in dict.fromkeys([phase.name, *parts]):
            for key, (terms, dimension) in tables.items():
                if name in terms:
                    found[f"phase.{name}.{key}"] = Figure(terms[name], dimension)
                elif name == phase.name and parts[0] in terms and key != "elapsed":
                    total = sum(terms[part] for part in parts)
                    found[f"phase.{name}.{key}"] = Figure(
                        total / (1 if key in TRANSFERS else len(parts)), dimension
                    )
    found |= {f"phase.{name}.until": level_figure(unit, name) for name in unit.until}
    return found | {f"phase.{p}.dose.{d}": Figure(share, NUMBER) for (d, p), share in unit.share_of.items()}
