"""Fixes a feed, from concentrations and a flow as a user states them."""

import math
from collections.abc import Mapping

from idaes.core import StateBlock, StateBlockData
from pyomo.core.base.block import Block, BlockData
from pyomo.network import Port

from sbr_idaes.errors import InputError
from sbr_idaes.properties.streams import StreamLayout
from sbr_idaes.quantities import FLOW, ZERO_CELSIUS, Units


class _Unstated(float):
    """A default, which can be told from the same number given by the user."""


UNSTATED_TEMPERATURE = _Unstated(20.0)


def fix_feed(
    feed: Block | BlockData | Port,
    concentration: Mapping[str, float | str],
    flow: float | str | None = None,
    temperature: float = UNSTATED_TEMPERATURE,
    units: Units | None = None,
) -> None:
    """Fix a feed's state at all times.

    Args:
        feed: An IDAES `Feed`, a unit with an `inlet`, a port or a state block.
        concentration: By component: a number in `units`, or text such as "30 mg/L". Alkalinity is in mol/m³.
            A missing component is zero.
        flow: Volume per time in `units`, or text such as "200 m3/d". Without it the flow stays free, for a
            fixed exchange ratio to set it.
        temperature: In °C.
        units: Those of bare numbers. By default h, m³ and g/m³.
    """
    states = states_of(feed)
    bounds = states[0].temperature.bounds
    low, high = (bounds[0] or 0.0) - ZERO_CELSIUS, (bounds[1] or math.inf) - ZERO_CELSIUS
    if not low <= temperature <= high:
        raise InputError(f"feed.temperature: {temperature:g} is outside {low:.4g} to {high:.4g} °C.")
    fix_streams(states, concentration, flow, units or Units(), "feed")
    for state in states:
        state.temperature.fix(temperature + ZERO_CELSIUS)
        state._temperature_is_unstated = temperature is UNSTATED_TEMPERATURE
        state._measured_feed = None


def fix_streams(
    states: list[StateBlockData],
    concentration: Mapping[str, float | str],
    flow: float | str | None,
    units: Units,
    place: str,
) -> None:
    """As `fix_feed`, with the temperature held where it is."""
    layout = StreamLayout(states[0])
    densities = layout.read(concentration, units, f"{place}.concentration")
    rate = None if flow is None else units.read(flow, FLOW, f"{place}.flow")
    if rate is not None and not rate >= 0:
        raise InputError(f"{place}.flow: it cannot be {flow}.")
    for state in states:
        for j, density in densities.items():
            layout.variable(state, j).fix(density / layout.density_per_variable(j))
        for variable in layout.carried_variables(state):
            variable.fix()
        if rate is not None:
            state.flow_vol.fix(rate / units.per(state.flow_vol.get_units()))


def temperature_is_stated(state: StateBlockData) -> bool:
    """False while a stream has the temperature that `fix_feed` gave it for want of one."""
    unstated = state.__dict__.get("_temperature_is_unstated", False)
    return not (unstated and state.temperature.value == UNSTATED_TEMPERATURE + ZERO_CELSIUS)


def states_of(feed: Block | BlockData | Port) -> list[StateBlockData]:
    """The state block of a feed at each time."""
    if isinstance(feed, StateBlockData):
        return [feed]
    if isinstance(feed, StateBlock):
        return list(feed.values())
    for name in "inlet_state", "properties":
        if isinstance(states := getattr(feed, name, None), StateBlock) and (
            name == "inlet_state" or not hasattr(feed, "inlet")
        ):
            return list(states.values())
    port: Port = feed if getattr(feed, "ctype", None) is Port else getattr(feed, "inlet", None)
    if "flow_vol" not in getattr(port, "vars", ()):
        raise InputError(
            "fix_feed takes a Feed, one unit with a port named inlet, a port or a state block, whose state "
            f"has flow_vol. {getattr(feed, 'name', None) or type(feed).__name__} is none of these."
        )
    return [flow.parent_block() for flow in port.flow_vol.values()]
