"""What a unit that holds liquid declares, so that every study can work on it without knowing its kind.

A unit states its dynamics once, as Pyomo expressions in a `Schedule`. The integrator, the collocation
equations and the stability analysis are all generated from that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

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


@dataclass(frozen=True)
class Segment:
    """One stretch of a unit's schedule. A continuous unit has a single one, with no duration."""

    name: str
    slopes: Sequence[Term]
    """Of each component's density term: per unit of τ, or per second if the segment is endless."""
    duration: Term | None = None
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


@dataclass(frozen=True)
class Schedule:
    """A unit's states, and the segments that it repeats."""

    states: Sequence[VarData]
    """One for each component: the content now, or as the cycle starts."""
    segments: Sequence[Segment]
    balances: Sequence[ConstraintData] = ()
    """The model's equations that say that an endless segment's slopes are zero."""
    rate_laws: Sequence[ConstraintData] = ()
    """The model's equations in which the integrator holds the states above zero."""
    instant: Instant | None = None
    restart: Sequence[Assignment] = ()
    """A map applied as each cycle starts. It changes nothing while the inputs are constant."""
    switches: Sequence[tuple[ParamData, Term]] = ()
    """Parameters that are 1, and that a simulation sets to 0 while their term is not above zero."""
    tops: Sequence[tuple[VarData, float, str]] = ()
    """Tracked variables, each with a limit and the warning for passing it, which may hold {value}."""


class Outline(NamedTuple):
    """A segment's content on a mesh, one row for each of the model's `variables`."""

    conc: Array
    variables: Sequence[Sequence[VarData]]


class DynamicUnit:
    """The protocol, for an IDAES unit to inherit. All values are in SI units."""

    layout: StreamLayout
    biology: Biology
    rate_factor: VarData
    volume: VarData
    is_cyclic = False
    """Whether its segments have durations. Such a unit calls `profiles.add_profiles` as it is built."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Pyomo blocks gain their components at run time."""

    @property
    def key(self) -> str:
        """The unit's name in messages."""
        return str(self.local_name)

    @property
    def owner(self) -> Any:
        """The unit whose `figures` and outlets describe this one: itself, or one that it is a part of."""
        return self

    def states(self, t: float) -> list[VarData]:
        """The content of each component: now, or as the cycle starts."""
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

    def solids_exit(self) -> str:
        """The key that lets solids out."""
        return self.key

    def check_design(self, is_passing: bool = False) -> None:
        """Raise InputError for inputs that describe no plant. A passing state may have no feed."""

    def check_solution(self, units: Units, is_washed_out: bool) -> None:
        """Raise SolveError if a solved state misses what the unit was asked to hold."""

    def plausible(self, t: float) -> list[Bound]:
        """The bounds within which the unit can work. Studies warn of those that are passed."""
        return []

    def concentration_tables(self) -> list[Any]:
        """The unit's indexed variables that hold density terms. The component is their last index."""
        return []

    def note_outlines(self, outlines: Sequence[Outline] | None) -> None:
        """Called with each segment's profile once meshes are fitted, and with None before one is rebuilt."""

    def peaks_at_starts(self, sketch: Array) -> bool:
        """Whether the figures hold with no profile: false if a peak in `sketch` lies within a segment."""
        return True

    def outlet_concentrations(self, t: float) -> list[VarData]:
        """The concentrations of every stream that leaves."""
        raise NotImplementedError

    def design_limits(self) -> list[tuple[str, Term, float]]:
        """Expressions that an optimiser must keep at or below a value, by name, for equations to hold."""
        return []

    def optimising_equations(self) -> list[tuple[Any, Any]]:
        """Constraints that serve the dynamics, each with the one that replaces it in an optimisation."""
        return []
