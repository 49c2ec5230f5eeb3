"""Which unit of a network takes which stream, as data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sbr_idaes.errors import InputError, listed, unknown_name

MAX_UNITS = 100
MAX_STREAMS = 20
FEED, DOSE = "feed", "dose"


@dataclass(frozen=True)
class Node:
    """A unit. Its main outlet is the stream `name`, and each of its `outflows` the stream `name.outflow`."""

    name: str
    kind: str
    inlets: Sequence[str]
    outflows: Sequence[str] = ()
    options: Mapping[str, object] = field(default_factory=dict)
    doses: Sequence[str] = ()
    """Streams that it takes by ports of their own, as an SBR's phases do."""

    @property
    def place(self) -> str:
        return f"unit.{self.name}"

    @property
    def side_streams(self) -> list[str]:
        return [f"{self.name}.{outflow}" for outflow in self.outflows]


def takers_of(nodes: Sequence[Node], doses: Sequence[str], effluent: str) -> dict[str, str | None]:
    """The unit that takes each stream, or None if it leaves. Refuses a layout that is no plant."""
    _check_names(nodes, doses)
    takers: dict[str, str | None] = dict.fromkeys([FEED, *(f"{DOSE}.{name}" for name in doses)])
    takers |= dict.fromkeys(stream for node in nodes for stream in (node.name, *node.side_streams))
    for node in nodes:
        for stream in *node.inlets, *node.doses:
            if stream not in takers:
                raise unknown_name(f"{node.place}.inlets", "stream", stream, takers)
            if takers[stream] is not None:
                raise InputError(
                    f"{node.place}.inlets: '{stream}' is taken twice, by {takers[stream]} too. Split it with "
                    "outflows."
                )
            takers[stream] = node.name
    if effluent not in (names := [node.name for node in nodes]):
        raise unknown_name("effluent", "unit", effluent, names)
    if takers[effluent] is not None:
        raise InputError(f"effluent: '{effluent}' is discharged, so {takers[effluent]} cannot take it too.")
    side_streams = {stream for node in nodes for stream in node.side_streams}
    for stream in (s for s, taker in takers.items() if taker is None and s not in {effluent, *side_streams}):
        place = f"unit.{stream}" if stream in names else stream
        raise InputError(f"{place}: the stream '{stream}' goes nowhere. Add it to a unit's inlets.")
    _check_paths(nodes, takers, effluent)
    return takers


def _check_names(nodes: Sequence[Node], doses: Sequence[str]) -> None:
    names = [node.name for node in nodes]
    for node in nodes:
        if names.count(node.name) > 1:
            raise InputError(f"unit: two units are named '{node.name}'.")
        if node.name in (FEED, DOSE) or "." in "".join([node.name, *node.outflows]):
            raise InputError(f"{node.place}: names have no dot, and no unit is named {FEED} or {DOSE}.")
    for name in (name for name in doses if "." in name):
        raise InputError(f"dose.{name}: a name has no dot.")


def _check_paths(nodes: Sequence[Node], takers: Mapping[str, str | None], effluent: str) -> None:
    """A main outlet takes whatever is left, so a loop of them would fill without limit."""
    for node in nodes:
        passed = [node.name]
        while passed[-1] != effluent:
            if (following := str(takers[passed[-1]])) in passed:
                loop = passed[passed.index(following) :]
                raise InputError(
                    f"unit.{following}: the loop through {listed(loop)} has no way out. A recycle is an "
                    "outflow with a set flow, and main outlets lead to the effluent."
                )
            passed.append(following)
    by_name, reached = {node.name: node for node in nodes}, [str(takers[FEED])]
    for name in reached:
        onward = (takers[stream] for stream in (name, *by_name[name].side_streams))
        reached += [taker for taker in dict.fromkeys(onward) if taker is not None and taker not in reached]
    for node in (node for node in nodes if node.name not in reached):
        if not any(stream.startswith(f"{DOSE}.") for stream in node.inlets):
            raise InputError(f"{node.place}: no stream leads to it from the feed.")
