"""The sequencing batch reactor: its design variables, volumes and cycle-averaged ports."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from idaes.core import declare_process_block_class
from idaes.core.util.exceptions import ConfigurationError
from pyomo.common.config import ConfigValue, PositiveInt
from pyomo.environ import units

from sbr_idaes.dynamics import plausibility
from sbr_idaes.dynamics.profiles import add_profiles
from sbr_idaes.dynamics.protocol import Outline, Schedule
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.mesh import MAX_ELEMENTS
from sbr_idaes.numerics.templates import Array, Term, values_of
from sbr_idaes.quantities import CONCENTRATION, NUMBER, RATE, TIME, VOLUME
from sbr_idaes.unit_models.corners import larger
from sbr_idaes.unit_models.initializer import ReactorInitializer
from sbr_idaes.unit_models.reactor import DENSITY, Figure, ReactorData
from sbr_idaes.unit_models.sbr.balances import add_instant, schedule_of
from sbr_idaes.unit_models.sbr.performance import PERFORMANCE, add_performance, point_peak_at
from sbr_idaes.unit_models.sbr.phases import TRANSFERS, CyclePhase, check_schedule, crests
from sbr_idaes.unit_models.scaler import ReactorScaler

SequencingBatchReactor: Any

MAX_FIRST_ELEMENTS = 2000
_LOWEST_LEVEL = 1e-4


@declare_process_block_class("SequencingBatchReactor")
class SequencingBatchReactorData(ReactorData):
    """Identical tanks that repeat one cycle, for a steady-state flowsheet.

    The ports `inlet`, `effluent` and `waste` carry cycle-averaged flows and flow-weighted
    concentrations. Fix `volume`, each `duration`, `kla` and `oxygen_setpoint`, `srt` if a phase
    wastes, and either the inlet flow or `exchange_ratio`.
    """

    default_initializer = ReactorInitializer
    default_scaler = ReactorScaler
    is_cyclic = True

    CONFIG = ReactorData.CONFIG()
    CONFIG.declare("phases", ConfigValue(default=(), domain=tuple, description="The CyclePhases, in order"))
    CONFIG.declare(
        "finite_elements",
        ConfigValue(
            default=4, domain=PositiveInt, description="Per phase, until the initializer fits the mesh"
        ),
    )
    CONFIG.declare(
        "has_blanket",
        ConfigValue(default=False, domain=bool, description="Add the sludge blanket's expressions"),
    )

    def build(self) -> None:
        super().build()
        if self.config.dynamic or len(self.flowsheet().time) != 1:
            raise ConfigurationError(
                f"{self.name} holds its own time axis, and needs a steady-state flowsheet."
            )
        check_schedule(self.config.phases, f"{self.local_name}.phase")
        elements = self.config.finite_elements
        if elements > MAX_ELEMENTS or elements * len(self.config.phases) > MAX_FIRST_ELEMENTS:
            raise ConfigurationError(
                f"{self.name}: finite_elements is {elements}. The limit is {MAX_ELEMENTS} for each phase, "
                f"and {MAX_FIRST_ELEMENTS:,} for all together. The initializer fits the mesh, so few suffice."
            )
        self.phases: dict[str, CyclePhase] = {phase.name: phase for phase in self.config.phases}
        self.phase_names = pyo.Set(initialize=list(self.phases))
        self._add_inputs()
        self._add_volumes()
        self._add_phase_totals()
        self._add_outlets()
        add_performance(self)
        add_instant(self)
        add_profiles(self, self.phase_names, self.config.finite_elements)

    @property
    def feed(self) -> Any:
        return self.inlet_state[self.flowsheet().time.first()]

    def _named(self, attribute: str) -> list[str]:
        return [name for name, phase in self.phases.items() if getattr(phase, attribute)]

    def _add_inputs(self) -> None:
        positive = {"bounds": (0, None)}
        self.tanks = pyo.Var(initialize=1, bounds=(1, None), doc="Identical tanks that share the flow")
        self.carryover = pyo.Var(initialize=0, bounds=(0, 1), doc="Solids in the draw / solids in the tank")
        self.duration = pyo.Var(self.phase_names, initialize=3600.0, units=units.s, **positive)
        self.kla = pyo.Var(self._named("has_air"), initialize=10 / 3600, units=1 / units.s, **positive)
        self.oxygen_setpoint = pyo.Var(
            self._named("oxygen_control"), initialize=0.002, units=DENSITY, **positive
        )
        self.tanks.fix()
        self.carryover.fix()
        for transfer in TRANSFERS:
            given = {name: getattr(self.phases[name], transfer) for name in self._named(transfer)}
            # Thirds written as 0.333333 must still close the volume balance exactly.
            shares = {name: share / sum(given.values()) for name, share in given.items()}
            self.add_component(f"{transfer}_share", pyo.Var(list(shares), initialize=shares, bounds=(0, 1)))
            self.component(f"{transfer}_share").fix()
        if self.waste_share:
            self.srt = pyo.Var(
                initialize=15 * 86400.0, bounds=(1, None), units=units.s, doc="Nominal sludge age"
            )
        if self.kla:
            self.add_aeration_inputs()

    def _add_volumes(self) -> None:
        """All volumes are shares of `volume`, so the equations are the same for 2 L as for 20,000 m³."""
        names = list(self.phases)
        self.cycle_time = pyo.Var(initialize=3600.0 * len(names), bounds=(1e-3, None), units=units.s)
        self.exchange_ratio = pyo.Var(initialize=0.3, bounds=(0, None), doc="Volume fed per cycle / volume")
        self.waste_ratio = pyo.Var(initialize=0, doc="Volume wasted per cycle / volume")
        self.draw_ratio = pyo.Var(initialize=0.3, bounds=(0, None), doc="Volume drawn per cycle / volume")
        self.level = pyo.Var(
            names, initialize=1, bounds=(_LOWEST_LEVEL, None), doc="Volume at the start / volume"
        )
        self.rise = pyo.Var(
            names, initialize=0, doc="Level at the end of a phase, less that at the cycle's start"
        )
        tops = [self.rise[names[k]] for k in crests(self.config.phases)]
        self.highest_rise = pyo.Var(range(len(tops)), initialize=0, doc="The highest rise so far")

        self.cycle_time_sum = pyo.Constraint(expr=self.cycle_time == sum(self.duration.values()))
        self.throughput = pyo.Constraint(
            expr=self.feed.flow_vol * self.cycle_time == self.tanks * self.exchange_ratio * self.volume
        )
        self.is_fed = pyo.Param(initialize=1, mutable=True, doc="0 while a transient's feed has stopped")
        wasted = self.is_fed * self.cycle_time
        self.wasting = pyo.Constraint(
            expr=self.waste_ratio * self.srt == wasted if self.waste_share else self.waste_ratio == 0
        )
        self.drawing = pyo.Constraint(expr=self.draw_ratio == self.exchange_ratio - self.waste_ratio)

        def rise_before(name: str) -> Any:
            return 0 if name == names[0] else self.rise[self.phase_names.prev(name)]

        self.rise_sum = pyo.Constraint(names, rule=lambda b, p: b.rise[p] == rise_before(p) + b.net_inflow(p))
        self.highest_rise_so_far = pyo.Constraint(
            range(len(tops)),
            rule=lambda b, k: b.highest_rise[k] == (larger(b.highest_rise[k - 1], tops[k]) if k else tops[0]),
        )
        self.level_below_top = pyo.Constraint(
            names, rule=lambda b, p: b.level[p] == 1 - b.highest_rise[len(tops) - 1] + rise_before(p)
        )

    def moved(self, transfer: str, name: str) -> Any:
        """The volume that a phase fills, draws or wastes, over `volume`."""
        shares = self.component(f"{transfer}_share")
        ratio = {"fill": self.exchange_ratio, "draw": self.draw_ratio, "waste": self.waste_ratio}[transfer]
        return shares[name] * ratio if name in shares else 0

    def net_inflow(self, name: str) -> Any:
        return self.moved("fill", name) - self.moved("draw", name) - self.moved("waste", name)

    def _add_phase_totals(self) -> None:
        """What the rest of the flowsheet sees of each phase. Means are over τ, its progress from 0 to 1."""
        layout, aerated = self.layout, list(self.kla)
        conc = {"initialize": 0, "units": layout.density_units}
        self.conc_start = pyo.Var(self.phase_names, layout.components, **conc)
        self.conc_mean = pyo.Var(self.phase_names, layout.components, **conc)
        self.conc_moment = pyo.Var(
            self.phase_names, layout.particulate, doc="Mean of τ × concentration", **conc
        )
        self.aeration_mean = pyo.Var(
            aerated, initialize=0, units=1 / units.s, doc="Mean of level × applied kLa"
        )
        self.oxygen_mean = pyo.Var(
            aerated, initialize=0, units=DENSITY / units.s, doc="Mean of level × transfer"
        )

    def _add_outlets(self) -> None:
        def leaving(shares: Any, j: str) -> Any:
            # Without wasting the port has no flow, and shows the tank as the cycle starts.
            means = [share * self.conc_mean[name, j] for name, share in shares.items()]
            return sum(means) if means else self.conc_start[self.phase_names.first(), j]

        per_cycle = self.tanks * self.volume / self.cycle_time
        self.add_outlet(
            "effluent",
            lambda t: per_cycle * self.draw_ratio,
            lambda t, j: (
                (self.carryover if j in self.layout.particulate else 1) * leaving(self.draw_share, j)
            ),
        )
        self.add_outlet(
            "waste", lambda t: per_cycle * self.waste_ratio, lambda t, j: leaving(self.waste_share, j)
        )

    def inputs(self) -> list[Any]:
        derived = ("cycle_time", "exchange_ratio")
        figures = self.figures(0).items()
        shares = [share for transfer in TRANSFERS for share in self.component(f"{transfer}_share").values()]
        named = [
            f.expression for name, f in figures if f.expression.is_variable_type() and name not in derived
        ]
        return [self.rate_factor, *named, *shares]

    def design(self, inlets: Sequence[Any]) -> list[Any]:
        """A fixed exchange ratio sets the volume or the flow, whichever is free."""
        held = super().design(inlets)
        follower = next((v for v in (self.volume, self.feed.flow_vol) if not v.fixed), None)
        if follower is None or not self.exchange_ratio.fixed:
            return held
        return [self.exchange_ratio, *(variable for variable in held if variable is not follower)]

    def outputs(self) -> list[Any]:
        return [*super().outputs(), self.cycle_time, self.exchange_ratio, *self.conc_start.values()]

    def figures(self, t: float) -> dict[str, Figure]:
        scalars = {
            "volume": VOLUME,
            "tanks": NUMBER,
            "cycle_time": TIME,
            "exchange_ratio": NUMBER,
            "srt": TIME,
            "carryover": NUMBER,
            "oxygen_saturation": CONCENTRATION,
            "aeration_efficiency": "kg/kWh",
            **PERFORMANCE,
        }
        found = {name: Figure(self.component(name), unit) for name, unit in scalars.items()}
        per_phase = {
            "duration": (self.duration, TIME),
            "kla": (self.kla, RATE),
            "oxygen_setpoint": (self.oxygen_setpoint, CONCENTRATION),
            **{transfer: (self.component(f"{transfer}_share"), NUMBER) for transfer in TRANSFERS},
        }
        for name in self.phases:
            for key, (variables, unit) in per_phase.items():
                if name in variables:
                    found[f"phase.{name}.{key}"] = Figure(variables[name], unit)
        return {name: figure for name, figure in found.items() if figure.expression is not None}

    def states(self, t: float) -> list[Any]:
        return [self.conc_start[self.phase_names.first(), j] for j in self.layout.components]

    def schedule(self, t: float) -> Schedule:
        return schedule_of(self)

    def supply(self, t: float, j: str) -> Term | None:
        return self.oxygen_demand if self.kla and j == self.biology.oxygen else None

    def constants(self) -> list[Any]:
        return [self.volume, self.tanks, *self.duration.values()]

    def concentration_tables(self) -> list[Any]:
        profiles = [profile.conc for profile in self.profile.values()]
        return [self.conc_start, self.conc_mean, self.conc_moment, *profiles]

    def note_outlines(self, outlines: Sequence[Outline] | None) -> None:
        if self.layout.particulate:
            point_peak_at(self, outlines)

    def peaks_at_starts(self, sketch: Array) -> bool:
        if not self.layout.particulate:
            return True
        starts = [[self.conc_start[name, j] for j in self.layout.components] for name in self.phases]
        point_peak_at(self, [Outline(np.array([values_of(start) for start in starts]), starts)], anew=True)
        return bool(pyo.value(self.peak_solids) >= (sketch @ self.layout.solids_weights()).max() * (1 - 1e-7))

    def design_limits(self) -> list[tuple[str, Term, float]]:
        """Nothing else stops an optimiser from emptying the tank, where the balances have no solution."""
        drawn_to = {name: self.level[self.phase_names.nextw(name)] for name in self.draw_share}
        return [(f"{name} leaves 1% of the tank", 1 - level, 0.99) for name, level in drawn_to.items()]

    def plausible(self, t: float) -> list[plausibility.Bound]:
        key, layout, alkalinity = self.key, self.layout, self.biology.alkalinity
        found = [*super().plausible(t), plausibility.whole_tanks(f"{key}.tanks", self.tanks)]
        found += [
            plausibility.aeration(f"{key}.phase.{p}.kla", kla, self.volume) for p, kla in self.kla.items()
        ]
        for name in self.phases if alkalinity else ():
            found.append(plausibility.alkalinity_left(key, self.molarity(self.conc_start[name, alkalinity])))
        solids = {
            p: layout.solids({j: self.conc_start[p, j] for j in layout.particulate}) for p in self.phases
        }
        if self.carryover.value < plausibility.SETTLES_BELOW:
            drawn = [solids[self.phase_names.nextw(name)] for name in self.draw_share]
            found += [plausibility.left_by_draw(key, left, self.component("svi")) for left in drawn]
        else:
            found += [plausibility.mixed_liquor(key, level, settles=False) for level in solids.values()]
        if self.component("blanket_clearance") is not None:
            found.append(plausibility.clear_water(key, self.blanket_clearance))
        return found

    def solids_loss(self) -> float:
        """Solids leaving / solids in the tank, per volume fed."""
        return float(pyo.value((self.waste_ratio + self.carryover * self.draw_ratio) / self.exchange_ratio))

    def solids_exit(self) -> str:
        """The key that lets solids out."""
        return f"{self.local_name}.srt"

    def check_design(self, is_passing: bool = False) -> None:
        """Refuse present values that describe no cycle."""
        place = self.local_name
        if not self.cycle_time.value > 0:
            raise InputError(f"{place}.phase: every duration is zero, so the cycle takes no time.")
        for transfer in TRANSFERS:
            shares = [share.value for share in self.component(f"{transfer}_share").values()]
            if shares and abs(sum(shares) - 1) > 1e-4:
                raise InputError(f"{place}.{transfer}_share: the shares must sum to 1, not {sum(shares):g}.")
        exchange = self.exchange_ratio.value
        if not (exchange > 0 or (is_passing and exchange == 0)):
            raise InputError(
                f"{place}.exchange_ratio: nothing is fed. Give a flow or an exchange ratio above zero."
            )
        if self.draw_ratio.value < -1e-12 and not is_passing:
            raise InputError(
                f"{place}.srt: a sludge age of {self.srt.value / 3600:.4g} h wastes "
                f"{self.waste_ratio.value:.3g} of the volume per cycle, more than the {exchange:.3g} that is "
                "fed. Raise srt or the exchange ratio."
            )
        if min(level.value for level in self.level.values()) < _LOWEST_LEVEL:
            key = "exchange_ratio" if self.exchange_ratio.fixed else "volume"
            raise InputError(
                f"{place}.{key}: the tank is drawn dry, since each cycle exchanges {exchange:.3g} times its "
                "volume. Lower the exchange ratio: less feed.flow, a shorter cycle, or more volume."
            )
        for name, setpoint in self.oxygen_setpoint.items():
            if setpoint.value >= self.oxygen_saturation.value:
                raise InputError(f"{place}.phase.{name}.oxygen_setpoint: it must be below oxygen_saturation.")
