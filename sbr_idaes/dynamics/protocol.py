"""What a unit that holds liquid declares, so that every study can work on it without knowing its kind.

A unit states its dynamics once, as Pyomo expressions in a `Schedule`. The integrator, the collocation
equations and the stability analysis are all generated from that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from idaes.core import StateBlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import IndexedVar, VarData

from sbr_idaes.dynamics.plausibility import Bound
from sbr_idaes.numerics.templates import Array, Term
from sbr_idaes.properties.biology import Biology
from sbr_idaes.properties.streams import StreamLayout
from sbr_idaes.quantities import Unit, Units

Assignment = tuple[VarData, Term]


class Figure(NamedTuple):
    """A variable or expression in SI units, and the unit that it is shown in."""

    expression: Term
    unit: Unit


@dataclass(frozen=True)
class Instant:
    """The variables in which the segments of a cycle are written. They stand for any one moment."""

    progress: VarData
    """τ, from 0 to 1 over a segment."""
    content: Sequence[VarData]
    reacting: Sequence[VarData]
    """The content as the rate laws see it, which is kept from going far below zero."""
    equations: Sequence[ConstraintData]
    """They give the moment's other variables, such as the reaction rates."""
    tracked: Sequence[VarData] = ()
    """Such as the level: known in closed form while the inputs are constant, and integrated otherwise."""
    inner: Sequence[VarData] = ()
    """States that only some segments have, such as the content of each settling layer. In a mixed tank each
    is the content of the component that its last index names, or else 1."""
    inner_reacting: Sequence[VarData] = ()
    """Those states as rate laws see them, if any do. The component is their last index."""


class Inner(NamedTuple):
    """How a segment moves the instant's inner states."""

    slopes: Sequence[Term]
    entry: Sequence[Term]
    """Their values as the segment starts, from the instant's content and inner states just before."""
    before: Sequence[VarData]
    """The model's variables for those inner states. Without any they are zero."""
    end: Sequence[VarData]


class Until(NamedTuple):
    """A condition that ends a segment early. Times are shares of the cycle."""

    gap: Term
    """Of order 1. It falls to zero as the condition comes true."""
    used: VarData
    """The time that the segment takes. It and later segments of the same cycle are written in this."""
    longest: Term
    spare_to: int
    """The place of the segment that gets the time that is left over."""
    carried: VarData | None = None
    """If that segment comes in the next cycle, the `Handover` through which it gets the time."""


class Handover(NamedTuple):
    """A state beside the content that each cycle leaves to the next, such as a controller's setting."""

    variable: VarData
    next: Term
    """In the results of the cycle that ends."""
    component: str = ""
    """If it is a concentration, of which component. Otherwise it is a pure number that is not negative."""
    size: float = 1.0
    first: float = 0.0
    """Its value where a start gives none."""


@dataclass(frozen=True)
class Segment:
    """One stretch of a unit's schedule. A continuous unit has a single one, with no duration."""

    name: str
    slopes: Sequence[Term]
    """Of each component's density term: per unit of τ, or per second if the segment is endless."""
    duration: Term | None = None
    """As planned, in seconds. It may gain time from another segment's `until`, or lose some to its own."""
    start: Sequence[VarData] = ()
    """The model's variables for the content as the segment starts."""
    means: Sequence[Assignment] = ()
    """The model's variables for means over τ, each with what it averages."""
    made: Sequence[Term] = ()
    """What the reactions make of each component per unit of τ, as a mass flow of the whole cycle."""
    closed_forms: Sequence[Term] = ()
    tracked_slopes: Sequence[Term] = ()
    entry: Sequence[Assignment] = ()
    """A map of tracked variables, applied as the segment starts."""
    elapsed: Term | None = None
    """The seconds that it really takes."""
    until: Until | None = None
    inner: Inner | None = None
    shown: Mapping[str, Figure] = field(default_factory=dict)
    """What a profile shows beside the content, such as the volume. All segments have the same names."""
    exchanged: Sequence[Term] = ()
    """The m³ of the feed that one tank takes per unit of τ. Then, for each of the `Plumbing`'s outflows, the
    m³ that it lets out and their density terms."""


class Buffer(NamedTuple):
    """A mixed store before a cyclic unit. While the inflow is constant, `intake` equals `inlet`."""

    inlet: StateBlockData
    intake: StateBlockData
    lowest: Term
    """The m³ that it holds at its lowest."""


class Plumbing(NamedTuple):
    """What following each of a unit's staggered tanks takes. The model's `equations` then give way."""

    outflows: Sequence[StateBlockData]
    """The discharge comes first."""
    planned: Sequence[VarData]
    """What stays as it is under the mean inflow, such as the level that a draw goes down to."""
    equations: Sequence[ConstraintData]
    """Those that set `planned`, and the flows and the contents of the outflows and the intake."""
    has_pulses: bool
    """Whether the discharge leaves as it is drawn, and not as the mean of a cycle."""
    buffer: Buffer | None


class Held(NamedTuple):
    """What a cyclic unit's tanks held over some time."""

    mass: Array
    """The mean of volume × density term in one tank, by component."""
    peak_volume: float
    peak_buffer: float


@dataclass(frozen=True)
class Schedule:
    """A unit's states, and the segments that it repeats."""

    states: Sequence[VarData]
    """One for each component: the content now, or as the cycle starts."""
    segments: Sequence[Segment]
    balances: Sequence[ConstraintData] = ()
    """The model's equations that the dynamics replace: that an endless segment's slopes are zero, that a
    condition ends its segment, and that handovers repeat."""
    rate_laws: Sequence[ConstraintData] = ()
    """The model's equations in which the integrator holds the states above zero."""
    instant: Instant | None = None
    restart: Sequence[Assignment] = ()
    """A map applied as each cycle starts. It changes nothing while the inputs are constant."""
    switches: Sequence[tuple[ParamData, Term]] = ()
    """Parameters that are 1, and that a simulation sets to 0 while their term is not above zero."""
    tops: Sequence[tuple[VarData, float, str]] = ()
    """Tracked variables, each with a limit and the warning for passing it, which may hold {value}."""
    handovers: Sequence[Handover] = ()
    plumbing: Plumbing | None = None


class Outline(NamedTuple):
    """A segment's content on a mesh, one row for each of the model's `variables`."""

    conc: Array
    variables: Sequence[Sequence[VarData]]


class Peak(NamedTuple):
    """A figure that is the highest value over a cycle of the content's weighted sum."""

    name: str
    expression: ExpressionData
    weights: Sequence[float]


class DesignLimit(NamedTuple):
    """What an optimiser must keep at or below `bound` for a unit's equations to hold."""

    name: str
    value: Term
    bound: float
    warning: str
    """For an optimum that this limit holds."""


class DynamicUnit:
    """The protocol, for an IDAES unit to inherit. All values are in SI units."""

    layout: StreamLayout
    biology: Biology
    rate_factor: VarData
    volume: VarData
    is_cyclic = False
    """Whether its segments have durations. Such a unit calls `profiles.add_profiles` as it is built."""
    is_mixed = True
    """Whether it has one content. If not, as a clarifier, studies report it but follow no content of it."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Pyomo blocks gain their components at run time."""

        def __setattr__(self, name: str, value: Any) -> None: ...

    @property
    def key(self) -> str:
        """The unit's name in messages. The block that holds it may give it a `label`."""
        return str(self.parent_block().__dict__.get("label", self.local_name))

    @property
    def owner(self) -> Any:
        """The unit whose `figures` and outlets describe this one: itself, or one that it is a part of."""
        return self

    def states(self, t: float) -> list[VarData]:
        """The content of each component: now, or as the cycle starts."""
        raise NotImplementedError

    def state_components(self) -> list[str]:
        """The component of each state. The empty name is for one that is of several."""
        return self.layout.components

    def filled_with(self, content: Sequence[float]) -> Sequence[float]:
        """The states, were the unit full of one liquor."""
        return content

    def made(self, t: float, j: str) -> Term:
        """The mass flow of a component that the reactions make, in a unit that has no cycle."""
        raise NotImplementedError

    def schedule(self, t: float) -> Schedule:
        raise NotImplementedError

    def figures(self, t: float) -> Mapping[str, Figure]:
        """The unit's design and performance, by the names that reports and case files use."""
        raise NotImplementedError

    def transfers(self, t: float, j: str) -> list[Term]:
        """The mass flows of a component that enter the unit, or with a minus sign leave it."""
        raise NotImplementedError

    def constants(self) -> list[VarData]:
        """The inputs that cannot change in time, since the balances have no term for that."""
        return [self.volume]

    def solids_loss(self) -> float:
        """About the solids leaving / solids in the tank, per volume fed. It sets the size of a seed."""
        return 1.0

    def kept_back(self, j: str) -> float:
        """The share of one particulate that is spared that loss."""
        return 0.0

    def inflow(self, t: float, j: str) -> Term:
        """A component's concentration in all that is fed, were it mixed."""
        return self.layout.density(self.inlet_state[t], j)

    def solids_exit(self) -> str:
        """The key that lets solids out."""
        return self.key

    def check_design(self, is_passing: bool = False) -> None:
        """Raise InputError for inputs that describe no plant. A passing state may have no feed."""

    def check_solution(self, units: Units, is_washed_out: bool) -> None:
        """Raise SolveError if a solved state misses what the unit was asked to hold."""

    def check_period(self, units: Units) -> None:
        """The same, for the means of a state that repeats with the inflow."""

    def takes_any_inflow(self) -> bool:
        """Whether the inflow has somewhere to go at every moment."""
        return True

    def plausible(self, t: float) -> list[Bound]:
        """The bounds within which the unit can work. Studies warn of those that are passed."""
        return []

    def concentration_tables(self) -> list[IndexedVar]:
        """The unit's indexed variables that hold density terms. The component is their last index."""
        return []

    def note_outlines(self, outlines: Sequence[Outline] | None) -> None:
        """Called with each segment's profile once meshes are fitted, and with None before one is rebuilt."""

    def idle_sizes(self) -> list[tuple[VarData, float]]:
        """Variables whose present values are only the noise of a rounded corner, each with its usual size."""
        return []

    def peaks_at_starts(self, sketch: Array) -> bool:
        """Whether the figures hold with no profile: false if a peak in `sketch` lies within a segment."""
        return True

    def outlet_concentrations(self, t: float) -> list[VarData]:
        """The concentrations of every stream that leaves."""
        raise NotImplementedError

    def reacting_streams(self, t: float) -> list[VarData]:
        """The stream variables that rate laws read."""
        return []

    def peaks(self) -> list[Peak]:
        return []

    def averaged(self, t: float) -> list[ExpressionData]:
        """Of a continuous unit, the figures whose mean in time is not their value at the mean content."""
        figures = self.figures(t)
        return [figures[n].expression for n in ("applied_kla", "oxygen_demand") if n in figures]

    def figures_from(self, held: Held) -> list[tuple[ExpressionData, float]]:
        """Of a cyclic unit, the values of the figures that a varying inflow changes."""
        return []

    def facts(self, units: Units) -> dict[str, object]:
        """Results of a loaded state that are no figures, by their paths."""
        return {}

    def self_checks(self, units: Units) -> dict[str, object]:
        """The same, for those that solve the unit again under a constant inflow."""
        return {}

    def design_limits(self) -> list[DesignLimit]:
        return []

    def optimising_equations(self) -> list[tuple[ConstraintData, ConstraintData]]:
        """Constraints that serve the dynamics, each with the one that replaces it in an optimisation."""
        return []
