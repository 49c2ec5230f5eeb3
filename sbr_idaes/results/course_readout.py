"""Reads the record of a course in real time: its result keys, its tables and its warnings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from idaes.core import StateBlockData
from pyomo.core.base.expression import ExpressionData

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.real_time import RealTime
from sbr_idaes.dynamics.record import Gauges, Record
from sbr_idaes.dynamics.solution import check_not_negative, check_reacting_layers
from sbr_idaes.dynamics.staggered import plumbing
from sbr_idaes.numerics.templates import Array, Term, assign, values_of
from sbr_idaes.quantities import CONCENTRATION, FLOW, TIME, VOLUME, Units
from sbr_idaes.results.cautions import Visited, input_cautions, kinetics_cautions, plant_cautions
from sbr_idaes.results.indices import LIMITS, indices
from sbr_idaes.results.overview import period_overview
from sbr_idaes.results.presentation import add_tables
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, with_unit
from sbr_idaes.results.sheet_readout import add_sheet
from sbr_idaes.results.state_keys import description
from sbr_idaes.unit_models.reactor import DOSE, LiquorUnitData

_MOST_CHECKED_ROWS = 1000
_NOTABLE_SHARE = 5e-3


class CourseReadout:
    """`peaks` are further expressions whose highest values a record is to find."""

    def __init__(self, readout: Readout, real: RealTime, peaks: Sequence[ExpressionData] = ()) -> None:
        self.readout, self.real, self._peaks = readout, real, peaks
        layout, units, effluent = readout.layout, readout.units, readout.effluent
        self._effluent: dict[str, Term] = {
            j: layout.density(effluent, j) * layout.per_density(j, units) for j in layout.components
        }
        self._effluent |= {
            n: term / units.size(CONCENTRATION) for n, term in layout.measures(effluent).items()
        }
        flows = [state.flow_vol / units.size(FLOW) for state in (readout.feed, effluent)]
        self.gauges = Gauges(real, self._streams(), [*self._effluent.values(), *flows, *peaks])
        per_gram = Units().size(CONCENTRATION) / units.size(CONCENTRATION)
        self.limits = {name: limit * per_gram for name, limit in LIMITS.items()} if indices(readout) else {}
        self.levels = np.array(
            [self.limits.get(name, 0.0) for name in self._effluent] + [0.0] * (2 + len(peaks))
        )

    def _streams(self) -> list[StateBlockData]:
        """Those whose concentrations are weighted by flow. A tank's are means in time."""
        readout, found = self.readout, [self.readout.feed, self.readout.effluent]
        for part in outer_blocks(readout.plant.block):
            for name, states in part.streams.items() if isinstance(part, LiquorUnitData) else ():
                if name != "outlet" and (
                    name.startswith(DOSE) or part.layout.components == readout.layout.components
                ):
                    found.append(states[readout.t])
        return list({id(state): state for state in found}.values())

    def peak_values(self, record: Record) -> list[tuple[ExpressionData, float]]:
        return list(zip(self._peaks, record.peaks[len(self._effluent) + 2 :].tolist(), strict=True))

    def check_signs(self, record: Record) -> None:
        closed, motion = self.readout.plant, self.real.motion
        places = [(tank, closed.indices_of(tank)) for tank in closed.tanks]
        for unit, own in places + [(c.unit, motion.content_of(n)) for n, c in enumerate(motion.tracks)]:
            check_not_negative(closed, unit, record.lowest[None, own])
        check_reacting_layers(closed, self.real.as_closed(record.lowest[None]))

    def keys(self, record: Record, y: Array) -> dict[str, Any]:
        """The keys of a state, as means. `y` is the course's state, for what is lost and for `start`."""
        readout, (x,) = self.readout, self.real.as_closed(y[None])
        with record.loaded():
            found = description(readout, x, x)
        highest = dict(zip(self._effluent, record.peaks.clip(0).tolist(), strict=False))
        found["effluent_peak"] = highest | dict.fromkeys(readout.lost(x), 0.0)
        flows = record.peaks[len(self._effluent) :]
        found["flow"] |= {"feed_peak": flows[0], "effluent_peak": flows[1]}
        if self.limits:
            shares = dict(zip(self._effluent, record.shares_above.tolist(), strict=False))
            found["time_above"] = {name: shares[name] for name in self.limits}
        return found

    def add_to(self, result: Result, record: Record, keys: dict[str, Any], name: str, title: str) -> None:
        """Add the tables of the means, the frame and chart `name` of the effluent, and the warnings."""
        readout, units = self.readout, self.readout.units
        with record.loaded():
            add_tables(result, keys, readout)
        add_sheet(result, readout.feed)
        if self.limits:
            rows = [
                (j, readout.label(j), limit, 100 * keys["time_above"][j]) for j, limit in self.limits.items()
            ]
            headings = ["measure", "unit", "limit", "time above (%)"]
            result.tables["The benchmark's limits"] = pd.DataFrame(rows, columns=headings)
        result.frames[name] = frame = self._frame(record)
        if name == "profile":
            result.charts.append(period_overview(frame, self._effluent, readout))
        time, measures = frame.columns[0], list(self._effluent)[len(readout.layout.components) :]
        measures = [measure for measure in measures if measure != "BOD5_raw"]
        groups = {
            with_unit("flow", units.label(FLOW)): frame.columns[1:3],
            with_unit("volume", units.label(VOLUME)): frame.columns[3 + len(self._effluent) :],
            **{heading: [heading] for heading in map(readout.heading, [*readout.substrates(), *measures])},
        }
        panels = [
            Panel(
                time,
                label,
                [Series(frame[time], frame[c], c.rsplit(" (")[0] * (c != label)) for c in columns],
            )
            for label, columns in groups.items()
            if len(columns)
        ]
        result.charts.insert(0 if name == "profile" else len(result.charts), Chart(name, title, panels))
        result.warnings += self._cautions(record, result.study == "transient")

    def _frame(self, record: Record) -> pd.DataFrame:
        readout, units, count = self.readout, self.readout.units, len(self._effluent)
        seconds, _, _, peaked, volumes = record.rows()
        columns = {with_unit("time", units.time): seconds / units.size(TIME)}
        for k, stream in enumerate(("feed", "effluent")):
            columns[with_unit(f"{stream} flow", units.label(FLOW))] = peaked[:, count + k]
        columns |= {readout.heading(j): peaked[:, k].clip(0) for k, j in enumerate(self._effluent)}
        batteries, names = self.real.motion.batteries, []
        for battery in batteries:
            owner = f"{battery.cycle.unit.key} " * (len(batteries) > 1)
            names += [f"{owner}tank {number + 1}" for number in range(len(battery.tracks))]
        names += [f"{b.cycle.unit.key} " * (len(batteries) > 1) + "buffer" for b in batteries if b.buffer]
        for name, column in zip(names, volumes.T / units.size(VOLUME), strict=True):
            columns[with_unit(name, units.label(VOLUME))] = column
        return pd.DataFrame(columns)

    def _cautions(self, record: Record, is_course: bool) -> list[str]:
        readout, real, closed = self.readout, self.real, self.readout.plant
        found = kinetics_cautions(readout) + input_cautions(readout)
        if closed.continuous:
            seconds, states, parameters, *_ = (c[:: 1 + len(c) // _MOST_CHECKED_ROWS] for c in record.rows())
            times, plant = seconds / readout.units.size(TIME), real.plant
            visited = Visited(
                states[:, : len(plant.states)],
                parameters,
                lambda row: f"At {times[row]:.4g} {readout.units.time}",
                is_course,
                np.zeros((len(states), len(plant.outputs))),
            )
            with real.opened():
                found += plant_cautions(Readout(plant, readout.units), visited, units=closed.continuous)
        if closed.cycles:
            found += plant_cautions(
                readout, self._extreme_cycles(record), units=[c.unit for c in closed.cycles]
            )
            found += self._inflow_cautions(record, is_course)
        return found

    def _extreme_cycles(self, record: Record) -> Visited:
        """The mean cycle, with each phase started as thin and then as rich as it ever was."""
        closed, rows = self.readout.plant, []
        with record.loaded():
            for side in 0, 1:
                for (u, k), extremes in record.entries.items():
                    assign(closed.cycles[u].schedule.segments[k].start, extremes[side])
                rows.append([values_of(closed.states), closed.values(), values_of(closed.outputs)])
        states, parameters, outputs = map(np.array, zip(*rows, strict=True))
        return Visited(states, parameters, lambda _: "In some cycles", False, outputs)

    def _inflow_cautions(self, record: Record, is_course: bool) -> list[str]:
        found = []
        has_room = [cycle.unit.takes_any_inflow() for cycle in self.readout.plant.cycles]
        with record.loaded():
            for cycle, taken, takes_any in zip(
                self.readout.plant.cycles, record.taken, has_room, strict=True
            ):
                unit, advice = (
                    cycle.unit,
                    f"Give {cycle.unit.key}.buffer, or fills that follow on one another.",
                )
                if plumbing(cycle).buffer:
                    continue
                share = taken / (record.span * pyo.value(unit.inlet_state[self.readout.t].flow_vol)) - 1
                if not takes_any:
                    found.append(f"At some moments no tank of {unit.key} can take the inflow. {advice}")
                if abs(share) > _NOTABLE_SHARE * (4 if is_course else 1):
                    found.append(
                        f"The tanks of {unit.key} take {abs(share):.1%} {'more' if share > 0 else 'less'} "
                        f"than flows in, since not as many are filling at every moment. {advice}"
                    )
        return found
