"""The sequencing batch reactor: its design variables, volumes and cycle-averaged ports."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from idaes.core import StateBlockData, declare_process_block_class
from idaes.core.util.exceptions import ConfigurationError
from pyomo.common.config import ConfigValue, In, Integer, PositiveInt
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.environ import units

from sbr_idaes.dynamics.plausibility import Bound
from sbr_idaes.dynamics.profiles import add_profiles
from sbr_idaes.dynamics.protocol import DesignLimit, Held, Outline, Peak, Schedule
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.mesh import MAX_ELEMENTS
from sbr_idaes.numerics.optimisers_floor import add_optimisers_floor
from sbr_idaes.numerics.templates import Array, Term, values_of
from sbr_idaes.quantities import CONCENTRATION, MASS_FLOW, NUMBER, TIME, VOLUME, Units
from sbr_idaes.unit_models.costing.bill import Bill
from sbr_idaes.unit_models.initializer import ReactorInitializer
from sbr_idaes.unit_models.reactor import DENSITY, DOSE, Figure, ReactorData
from sbr_idaes.unit_models.sbr import conditions, wasting
from sbr_idaes.unit_models.sbr.balances import add_instant, schedule_of
from sbr_idaes.unit_models.sbr.bill import bill_of
from sbr_idaes.unit_models.sbr.checks import check_cycle, cycle_bounds
from sbr_idaes.unit_models.sbr.layers import Layers
from sbr_idaes.unit_models.sbr.performance import (
    PERFORMANCE,
    add_performance,
    inflow_is_continuous,
    point_peak_at,
)
from sbr_idaes.unit_models.sbr.phase_figures import phase_figures
from sbr_idaes.unit_models.sbr.phases import TRANSFERS, CyclePhase, check_schedule, dose_names
from sbr_idaes.unit_models.sbr.plumbing import add_intake
from sbr_idaes.unit_models.sbr.retention import TOTAL_SOLIDS, add_retention
from sbr_idaes.unit_models.sbr.volumes import add_volumes
from sbr_idaes.unit_models.scaler import ReactorScaler
from sbr_idaes.unit_models.settling import CORRELATIONS, add_settling_constants

SequencingBatchReactor: Any

MAX_FIRST_ELEMENTS = 2000
_USUAL_CARRYOVER = 0.005
"""Of a layered draw, for the size of a seed."""


@declare_process_block_class("SequencingBatchReactor")
class SequencingBatchReactorData(ReactorData):
    """Identical tanks that repeat one cycle, for a steady-state flowsheet.

    The ports `inlet`, `effluent` and `waste` carry cycle-averaged flows and flow-weighted
    concentrations. Fix `volume`, each `duration`, `kla` and `oxygen_setpoint`, `srt` if a phase
    wastes (or with `hold_solids`, `solids_setpoint`), and either the inlet flow or `exchange_ratio`.
    Each side stream that the phases dose has the inlet port `dose_NAME`. With `has_buffer`, fix `buffer`.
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
    CONFIG.declare(
        "hold_solids",
        ConfigValue(default=False, domain=bool, description="Waste to solids_setpoint, and not to srt"),
    )
    CONFIG.declare(
        "retained",
        ConfigValue(default={}, domain=dict, description="The share kept back of each of some particulates"),
    )
    CONFIG.declare(
        "has_buffer",
        ConfigValue(default=False, domain=bool, description="Put a mixed equalisation tank first"),
    )
    CONFIG.declare(
        "pulses",
        ConfigValue(default=False, domain=bool, description="In studies, the effluent leaves as it is drawn"),
    )
    CONFIG.declare("layers", ConfigValue(domain=Integer, description="Solve settling in this many layers"))
    CONFIG.declare(
        "svi_correlation",
        ConfigValue(domain=In(CORRELATIONS), description="By which svi sets the settling constants"),
    )

    def build(self) -> None:
        super().build()
        if self.config.dynamic or len(self.flowsheet().time) != 1:
            raise ConfigurationError(
                f"{self.name} holds its own time axis, and needs a steady-state flowsheet."
            )
        check_schedule(self.config.phases, f"{self.key}.phase")
        self.phases: dict[str, CyclePhase] = {p.name: p for phase in self.config.phases for p in phase.parts}
        self.whole_of = {part.name: phase for phase in self.config.phases for part in phase.parts}
        elements = self.config.finite_elements
        if elements > MAX_ELEMENTS or elements * len(self.phases) > MAX_FIRST_ELEMENTS:
            raise ConfigurationError(
                f"{self.name}: finite_elements is {elements}. The limit is {MAX_ELEMENTS} for each phase, "
                f"and {MAX_FIRST_ELEMENTS:,} for all together. The initializer fits the mesh, so few suffice."
            )
        self.phase_names = pyo.Set(initialize=list(self.phases))
        self._add_doses()
        self._add_inputs()
        add_intake(self)
        add_volumes(self)
        self._add_phase_totals()
        conditions.add_conditions(self)
        self.layers = None if self.config.layers is None else Layers(self)
        if self.layout.particulate and (
            self.layers or self.config.has_blanket or self.config.svi_correlation
        ):
            add_settling_constants(self)
        if self.layers:
            self.layers.add_variables()
        self._add_outlets()
        add_performance(self)
        if self.config.hold_solids:
            wasting.add_solids_control(self)
        add_instant(self)
        self._add_profiles()

    def _add_profiles(self) -> None:
        add_profiles(self, self.phase_names, self.config.finite_elements)

    @property
    def feed(self) -> StateBlockData:
        return self.inlet_state[self.flowsheet().time.first()]

    @property
    def intake(self) -> StateBlockData:
        """The feed as the tanks take it."""
        return self.intake_state[self.flowsheet().time.first()] if self.config.has_buffer else self.feed

    def _named(self, attribute: str) -> list[str]:
        return [name for name, phase in self.phases.items() if getattr(phase, attribute)]

    def _add_doses(self) -> None:
        t, self.doses = self.flowsheet().time.first(), dict[str, StateBlockData]()
        shares: dict[tuple[str, str], float] = {}
        for dose in dose_names(self.config.phases):
            self.doses[dose] = self.add_stream(f"{DOSE}{dose}")[t]
            given = {name: phase.dose[dose] for name, phase in self.phases.items() if phase.dose.get(dose)}
            shares |= {(dose, name): share / sum(given.values()) for name, share in given.items()}
        self.share_of = pyo.Var(list(shares), initialize=shares, bounds=(0, 1), doc="Of each dose, by phase")
        self.share_of.fix()

    def _add_inputs(self) -> None:
        positive = {"bounds": (0, None)}
        self.tanks = pyo.Var(initialize=1, bounds=(1, None), doc="Identical tanks that share the flow")
        self.out_of_service = pyo.Var(
            initialize=0, bounds=(0, None), doc="Of the tanks, those that stand empty"
        )
        self.working_tanks = pyo.Expression(expr=self.tanks - self.out_of_service)
        self.carryover = pyo.Var(initialize=0, bounds=(0, 1), doc="Solids in the draw / solids in the tank")
        stated = [phase.name for phase in self.config.phases]
        self.duration = pyo.Var(stated, initialize=3600.0, units=units.s, **positive)
        self.kla = pyo.Var(self._named("has_air"), initialize=10 / 3600, units=1 / units.s, **positive)
        self.oxygen_setpoint = pyo.Var(
            self._named("oxygen_control"), initialize=0.002, units=DENSITY, **positive
        )
        self.tanks.fix()
        self.out_of_service.fix()
        self.carryover.fix()
        for transfer in TRANSFERS:
            given = {name: getattr(self.phases[name], transfer) for name in self._named(transfer)}
            # Thirds written as 0.333333 must still close the volume balance exactly.
            shares = {name: share / sum(given.values()) for name, share in given.items()}
            self.add_component(f"{transfer}_share", pyo.Var(list(shares), initialize=shares, bounds=(0, 1)))
            self.component(f"{transfer}_share").fix()
        if self.config.hold_solids and not (self.waste_share and self.layout.particulate):
            lack = "the kinetics have no particulate" if self.waste_share else "no phase wastes"
            raise InputError(f"{self.key}.solids: {lack}, so they cannot be held.")
        add_retention(self)
        if self.kla:
            self.add_aeration_inputs()

    def planned(self, name: str) -> Term:
        """The time that the schedule gives a phase, or a segment of one."""
        whole = self.whole_of[name]
        return self.duration[name] if whole.segments == 1 else self.duration[whole.name] / whole.segments

    def moved(self, transfer: str, name: str) -> Term:
        """The volume that a phase fills, draws or wastes, over `volume`."""
        shares = self.component(f"{transfer}_share")
        ratio = {"fill": self.exchange_ratio, "draw": self.draw_ratio, "waste": self.waste_ratio}[transfer]
        return shares[name] * ratio if name in shares else 0

    def inflows(self, name: str) -> list[tuple[Term, StateBlockData]]:
        """Each stream that a phase takes in, with its volume over `volume`."""
        dosed = [(d, state) for d, state in self.doses.items() if (d, name) in self.share_of]
        found = [(self.share_of[d, name] * self.dose_ratio[d], state) for d, state in dosed]
        return [(self.moved("fill", name), self.intake), *found] if name in self.fill_share else found

    def taken_in(self, name: str) -> Term:
        return sum(ratio for ratio, _ in self.inflows(name))

    def net_inflow(self, name: str) -> Term:
        return self.taken_in(name) - self.moved("draw", name) - self.moved("waste", name)

    def passed(self, transfer: str, j: str, there: Callable[[str], Term]) -> Term:
        """A component in the draw or the waste, from the concentrations where that is taken."""
        free = there(j) * (1 - self.retained[j]) if j in self.retained else there(j)
        if j == TOTAL_SOLIDS:
            free -= sum(weight * self.retained[k] * there(k) for k, weight in self.retained_solids.items())
        is_settled = transfer == "draw" and j in self.layout.particulate and not self.layers
        return self.carryover * free if is_settled else free

    def solids_of(self, conc: IndexedVar, name: str) -> Term:
        return self.layout.solids({j: conc[name, j] for j in self.layout.particulate})

    def _add_phase_totals(self) -> None:
        """What the rest of the flowsheet sees of each phase. Means are over τ, its progress from 0 to 1."""
        layout, aerated = self.layout, list(self.kla)
        conc = {"initialize": 0, "units": layout.density_units}
        self.conc_start = pyo.Var(self.phase_names, layout.components, **conc)
        self.conc_mean = pyo.Var(self.phase_names, layout.components, **conc)
        if self.config.hold_solids:
            self.mass_mean = pyo.Var(self.phase_names, initialize=0, units=DENSITY, doc="Of level × solids")
        self.conc_moment = pyo.Var(
            self.phase_names, layout.particulate, doc="Mean of τ × concentration", **conc
        )
        self.aeration_mean = pyo.Var(
            aerated, initialize=0, units=1 / units.s, doc="Mean of level × applied kLa"
        )
        self.oxygen_mean = pyo.Var(
            aerated, initialize=0, units=DENSITY / units.s, doc="Mean of level × transfer"
        )
        if self.diffusers:
            rate = {"initialize": 0, "units": 1 / units.s}
            self.air_mean = pyo.Var(aerated, doc="Mean of the applied clean-water kLa", **rate)
            self.blower_mean = pyo.Var(aerated, doc="The same, times the work of compression", **rate)
        if gases := list(self.gases):
            self.stripping_mean = pyo.Var(
                aerated, gases, initialize=0, units=DENSITY / units.s, doc="Mean of level × stripping"
            )

    def _add_outlets(self) -> None:
        def leaving(transfer: str, layer_mean: IndexedVar | None, j: str) -> Term:
            def mean(j: str) -> Term:
                means = [
                    share
                    * (layer_mean if layer_mean and (name, j) in layer_mean else self.conc_mean)[name, j]
                    for name, share in self.component(f"{transfer}_share").items()
                ]
                # Without wasting the port has no flow, and shows the tank as the cycle starts.
                return sum(means) if means else self.conc_start[first, j]

            return self.passed(transfer, j, mean)

        per_cycle, first = self.working_tanks * self.volume / self.cycle_time, self.phase_names.first()
        top, floor = self.component("top_mean"), self.component("floor_mean")
        self.add_outlet(
            "effluent", lambda t: per_cycle * self.draw_ratio, lambda t, j: leaving("draw", top, j)
        )
        self.add_outlet(
            "waste", lambda t: per_cycle * self.waste_ratio, lambda t, j: leaving("waste", floor, j)
        )
        add_optimisers_floor(self, self.outlet_concentrations(self.flowsheet().time.first()))

    def inputs(self) -> list[VarData]:
        derived = ("cycle_time", "exchange_ratio")
        figures = self.figures(0).items()
        shares = [share for transfer in TRANSFERS for share in self.component(f"{transfer}_share").values()]
        named = [
            f.expression for name, f in figures if f.expression.is_variable_type() and name not in derived
        ]
        return [self.rate_factor, *named, *shares, *([self.carryover] if self.layers else [])]

    def design(self, inlets: Sequence[VarData]) -> list[VarData]:
        """A fixed exchange ratio sets the volume or the flow, whichever is free."""
        held = super().design(inlets)
        follower = next((v for v in (self.volume, self.feed.flow_vol) if not v.fixed), None)
        if follower is None or not self.exchange_ratio.fixed:
            return held
        return [self.exchange_ratio, *(variable for variable in held if variable is not follower)]

    def outputs(self) -> list[VarData]:
        return [*super().outputs(), self.cycle_time, self.exchange_ratio, *self.conc_start.values()]

    def figures(self, t: float) -> dict[str, Figure]:
        scalars = {
            "volume": VOLUME,
            "tanks": NUMBER,
            "out_of_service": NUMBER,
            "cycle_time": TIME,
            "exchange_ratio": NUMBER,
            "srt": TIME,
            **({} if self.layers else {"carryover": NUMBER}),
            "solids_setpoint": CONCENTRATION,
            "buffer": VOLUME,
            "oxygen_saturation": CONCENTRATION,
            "aeration_efficiency": "kg/kWh",
            **PERFORMANCE,
        }
        found = {name: Figure(self.component(name), unit) for name, unit in scalars.items()}
        found |= phase_figures(self)
        found |= {f"emission.{j}": Figure(self.emission[j], MASS_FLOW) for j in self.gases}
        found |= {f"retained.{j}": Figure(share, NUMBER) for j, share in self.retained.items()}
        return {name: figure for name, figure in found.items() if figure.expression is not None}

    def bill(self, t: float) -> Bill:
        return bill_of(self, t)

    def facts(self, units: Units) -> dict[str, object]:
        found: dict[str, object] = {"continuous_inflow": inflow_is_continuous(self)}
        found |= {f"phase.{name}.condition_met": conditions.is_met(self, name) for name in self.until}
        return found | ({"layers": self.config.layers} if self.layers else {})

    def takes_any_inflow(self) -> bool:
        return inflow_is_continuous(self)

    def self_checks(self, units: Units) -> dict[str, object]:
        found: dict[str, object] = {}
        if self.layers:
            from sbr_idaes.unit_models.sbr.convergence import with_other_layers  # It builds on this class.

            size, (count, other) = units.size(CONCENTRATION), with_other_layers(self)
            own = pyo.value(self.layout.solids_in(self.effluent_state[self.flowsheet().time.first()]))
            change = other / own - 1 if own > 1e-12 else 0.0
            check = {"layers": count, "effluent_solids": max(other, 0.0) / size, "change": change}
            found["layer_check"] = check
        return found

    def inflow(self, t: float, j: str) -> Term:
        fed = self.layout.density(self.feed, j)
        dosed = (self.dose_ratio[d] * self.layout.density(state, j) for d, state in self.doses.items())
        return (self.exchange_ratio * fed + sum(dosed)) / self.intake_ratio if self.doses else fed

    def states(self, t: float) -> list[VarData]:
        return [self.conc_start[self.phase_names.first(), j] for j in self.layout.components]

    def schedule(self, t: float) -> Schedule:
        return schedule_of(self)

    def supply(self, t: float, j: str) -> Term | None:
        if j in self.gases:
            return -self.emission[j]
        return self.oxygen_demand if self.kla and j == self.biology.oxygen else None

    def constants(self) -> list[VarData]:
        buffer = [self.buffer] if self.config.has_buffer else []
        return [self.volume, self.tanks, self.out_of_service, *self.duration.values(), *buffer]

    def concentration_tables(self) -> list[IndexedVar]:
        profiles = [profile.conc for profile in self.profile.values()]
        tables = [self.conc_start, self.conc_mean, self.conc_moment, *profiles]
        if self.layers:
            tables += [self.top_mean, self.floor_mean]
        if self.layers and not self.layers.in_proportion:
            tables += [self.layer_end, *(profile.inner for profile in self.profile.values())]
            tables += [self.layer_start] if self.layers.outlast_the_cycle else []
        return tables

    def peaks(self) -> list[Peak]:
        layout = self.layout
        return [Peak("peak_solids", self.peak_solids, layout.solids_weights())] if layout.particulate else []

    def figures_from(self, held: Held) -> list[tuple[ExpressionData, float]]:
        found = [(self.peak_volume, held.peak_volume)]
        if self.layout.particulate:
            found.append((self.solids, float(held.mass @ self.layout.solids_weights()) / self.volume.value))
        if self.config.has_buffer:
            found.append((self.equalisation_volume, held.peak_buffer))
        return found

    def note_outlines(self, outlines: Sequence[Outline] | None) -> None:
        if self.layout.particulate:
            point_peak_at(self, outlines)

    def idle_sizes(self) -> list[tuple[VarData, float]]:
        """The air is off in a phase whose oxygen stays above its set-point."""
        found = []
        for name in self.oxygen_setpoint:
            if abs(self.aeration_mean[name].value or 0.0) < 1e-3 * (kla := self.kla[name].value):
                found.append((self.aeration_mean[name], kla))
                found.append((self.oxygen_mean[name], kla * pyo.value(self.oxygen_saturation)))
                if self.diffusers:
                    found += [(self.air_mean[name], kla), (self.blower_mean[name], kla)]
                for j in self.gases:
                    found.append(
                        (self.stripping_mean[name, j], kla * abs(self.conc_mean[name, j].value or 0.0))
                    )
        return [(variable, size) for variable, size in found if size > 0]

    def peaks_at_starts(self, sketch: Array) -> bool:
        if not self.layout.particulate:
            return True
        starts = [[self.conc_start[name, j] for j in self.layout.components] for name in self.phases]
        point_peak_at(self, [Outline(np.array([values_of(start) for start in starts]), starts)], anew=True)
        return bool(pyo.value(self.peak_solids) >= (sketch @ self.layout.solids_weights()).max() * (1 - 1e-7))

    def design_limits(self) -> list[DesignLimit]:
        """Nothing else stops an optimiser from emptying the tank, where the balances have no solution."""
        warning = f"The optimum draws the tank nearly dry. Put a limit on {self.key}.exchange_ratio."
        drawn_to = {name: self.level[self.phase_names.nextw(name)] for name in self.draw_share}
        found = [
            DesignLimit(f"{p} leaves 1% of the tank", 1 - to, 0.99, warning) for p, to in drawn_to.items()
        ]
        return found + wasting.control_limits(self)

    def plausible(self, t: float) -> list[Bound]:
        return super().plausible(t) + cycle_bounds(self) + wasting.control_bounds(self)

    def solids_loss(self) -> float:
        """Solids leaving / solids in the tank, per volume fed."""
        escaping = (_USUAL_CARRYOVER if self.layers else self.carryover) * self.draw_ratio
        return float(pyo.value((self.waste_ratio + escaping) / self.exchange_ratio))

    def kept_back(self, j: str) -> float:
        return float(self.retained[j].value) if j in self.retained else 0.0

    def solids_exit(self) -> str:
        """The key that lets solids out."""
        return f"{self.key}.srt"

    def check_design(self, is_passing: bool = False) -> None:
        check_cycle(self, is_passing)

    def check_solution(self, units: Units, is_washed_out: bool) -> None:
        if self.config.hold_solids and not is_washed_out:
            wasting.check_solids_are_held(self, units)

    def check_period(self, units: Units) -> None:
        if self.config.hold_solids and pyo.value(self.solids) > 1e-9:
            wasting.check_solids_are_held(self, units, slack=0.01)
