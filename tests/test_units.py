"""All five units through one harness, and what is particular to each."""

import pyomo.environ as pyo
import pytest
import reference
from building import flowsheet, grams, packages
from harness import UnitHarness
from idaes.core.util.exceptions import ConfigurationError, InitializationError
from pytest import approx

import sbr_idaes
from sbr_idaes import CyclePhase

AEROBIC = reference.aerobic()
FEED = {"flow": 100, "concentration": {"S": 300, "I": 20}}
HOUR = 3600


def fed(kind, kinetics=AEROBIC.kinetics, feed=FEED, **options):
    m = flowsheet(kinetics)
    given = {"property_package": m.fs.props} if kind is sbr_idaes.SludgeSeparator else packages(m)
    m.fs.unit = kind(**given, **options)
    sbr_idaes.fix_feed(m.fs.unit, feed["concentration"], feed["flow"], temperature=12)
    return m


def contents(port, values):
    return [(port.conc_mass_comp[0, j], value / 1000) for j, value in AEROBIC.table(values).items()]


class OxygenDemandIsConserved(UnitHarness):
    conserved = {"S": 1, "X": 1, "I": 1, "O": -1}

    def supplied(self, unit):
        return -pyo.value(getattr(unit, "tank", unit).oxygen_demand[0])


class TestChemostat(OxygenDemandIsConserved):
    reported = ("outlet", "retention_time", "growth_rate.X", "oxygen_demand")

    def build(self):
        return fed(sbr_idaes.Chemostat, aerated=True)

    def design(self, unit):
        return [(unit.volume, 1000), (unit.kla[0], 5 / HOUR)]

    def expected(self, unit):
        _, effluent, _ = reference.stage_steady_state(AEROBIC, FEED, [{"volume": 1000, "kla": 5}], {"X": 500})
        return [*contents(unit.outlet, effluent), (unit.growth_rate[0, "X"], 0.1 / HOUR)]


class TestSludgeSeparator(UnitHarness):
    conserved = {"S": 1, "X": 3, "I": 7}
    reported = ("effluent", "underflow", "waste", "thickening")

    def build(self):
        m = fed(
            sbr_idaes.SludgeSeparator, feed={"flow": 100, "concentration": {"S": 10, "X": 3000, "I": 500}}
        )
        m.fs.unit.carryover.fix(0.01)
        return m

    def design(self, unit):
        return [(unit.underflow_split[0], 0.4), (unit.waste_split[0], 0.1)]

    def expected(self, unit):
        """Of 300 kg/h of X, 30 are wasted and 1.5 overflow, which leaves 268.5 in 40 m³/h."""
        return [
            (unit.effluent.flow_vol[0], 50 / HOUR),
            *contents(unit.effluent, [10, 0, 5, 30]),
            *contents(unit.waste, [10, 0, 500, 3000]),
            *contents(unit.underflow, [10, 0, 1118.75, 6712.5]),
        ]


class TestRecycleChemostat(OxygenDemandIsConserved):
    reported = ("effluent", "waste", "holdup_factor", "sludge_age", "sludge_production", "growth_rate.X")

    def build(self):
        m = fed(sbr_idaes.RecycleChemostat, aerated=True, waste_from="underflow")
        m.fs.unit.carryover.fix(0.004)
        return m

    def design(self, unit):
        return [
            (unit.volume, 500),
            (unit.kla[0], 10 / HOUR),
            (unit.recycle_ratio[0], 0.5),
            (unit.waste_fraction[0], 0.02),
        ]

    def expected(self, unit):
        stage = {"volume": 500, "kla": 10, "waste_fraction": 0.02, "waste_from": "underflow"}
        stage["separator"] = {"recycle_ratio": 0.5, "carryover": 0.004}
        (tank,), effluent, _ = reference.stage_steady_state(AEROBIC, FEED, [stage], {"X": 500})
        return [
            *contents(unit.tank.outlet, tank),
            *contents(unit.effluent, effluent),
            (unit.tank.recycle.flow_vol[0], 50 / HOUR),
            (unit.sludge_age[0], 500 * tank[2] / (100 * 20) * HOUR),  # The inert solid is a tracer.
        ]


@pytest.mark.slow
class TestStagedActivatedSludge(OxygenDemandIsConserved):
    reported = ("effluent", "total_volume", "1.sludge_age", "2.holdup_factor")
    STAGES = [
        {"volume": 100, "kla": 15, "waste_fraction": 0.15, "separator": {"recycle_ratio": 1}},
        {"volume": 300, "kla": 4, "waste_fraction": 0.05, "separator": {"recycle_ratio": 2}},
    ]

    def build(self):
        return fed(sbr_idaes.StagedActivatedSludge, stages={1: {"aerated": True}, 2: {"aerated": True}})

    def design(self, unit):
        return [
            pair
            for stage, given in zip(unit.stage.values(), self.STAGES, strict=True)
            for pair in (
                (stage.volume, given["volume"]),
                (stage.kla[0], given["kla"] / HOUR),
                (stage.recycle_ratio[0], given["separator"]["recycle_ratio"]),
                (stage.waste_fraction[0], given["waste_fraction"]),
            )
        ]

    def outlets(self, unit):
        return [unit.effluent, *(stage.waste for stage in unit.stage.values())]

    def supplied(self, unit):
        return -sum(pyo.value(stage.tank.oxygen_demand[0]) for stage in unit.stage.values())

    def expected(self, unit):
        tanks, effluent, _ = reference.stage_steady_state(AEROBIC, FEED, self.STAGES, {"X": 500})
        wasted = 15 * tanks[0, 2:].sum() + 0.05 * 85 * tanks[1, 2:].sum()
        return [
            *contents(unit.stage[1].waste, tanks[0]),
            *contents(unit.stage[2].waste, tanks[1]),
            *contents(unit.effluent, effluent),
            (unit.sludge_production[0], wasted / 1000 / HOUR),
        ]


@pytest.mark.slow
class TestSequencingBatchReactor(OxygenDemandIsConserved):
    reported = ("effluent", "waste", "true_srt", "phase.fill.duration", "equalisation_volume")
    SBR = {
        "volume": 1500,
        "srt": 100,
        "phase": [
            {"name": "fill", "duration": 2, "fill": 1, "kla": 6},
            {"name": "waste", "duration": 0, "waste": 1, "react": False},
            {"name": "draw", "duration": 1, "draw": 1, "react": False},
        ],
    }

    def build(self):
        phases = [
            CyclePhase("fill", fill=1, aerated=True),
            CyclePhase("waste", waste=1, react=False),
            CyclePhase("draw", draw=1, react=False),
        ]
        return fed(sbr_idaes.SequencingBatchReactor, phases=phases)

    def design(self, unit):
        durations = [(unit.duration[p["name"]], p["duration"] * HOUR) for p in self.SBR["phase"]]
        return [(unit.volume, 1500), (unit.srt, 100 * HOUR), (unit.kla["fill"], 6 / HOUR), *durations]

    def supplied(self, unit):
        return -pyo.value(unit.oxygen_demand)

    def expected(self, unit):
        guess = [1000 * unit.conc_start["fill", j].value for j in AEROBIC.components]
        totals = reference.periodic(AEROBIC, FEED, self.SBR, guess)[2]
        return [
            *contents(unit.effluent, totals["effluent"]),
            *contents(unit.waste, totals["waste"]),
            (unit.waste.flow_vol[0], 15 / HOUR),
            (unit.true_srt, totals["true_srt"] * HOUR),
        ]

    def test_summary(self, m):
        summary = m.initializer.summary[m.fs.unit]
        assert (summary["stable"], summary["washed_out"]) == (True, [])
        assert 0 < summary["error"] <= 1e-5


def initialized(m):
    m.fs.unit.default_initializer().initialize(m.fs.unit)
    return m.fs.unit


SLUDGE = {"flow": 100, "concentration": {"S": 10, "X": 3000}}


def test_separator_takes_flows_in_place_of_splits():
    m = fed(sbr_idaes.SludgeSeparator, "monod", SLUDGE, waste_from="underflow")
    m.fs.unit.underflow.flow_vol.fix(45 / HOUR)
    m.fs.unit.waste.flow_vol.fix(5 / HOUR)
    unit = initialized(m)
    assert grams(unit.waste) == approx({"S": 10, "X": 6000}) == grams(unit.underflow)
    assert unit.waste_split[0].value == approx(0.05)


def test_separator_that_returns_the_liquor_loses_only_solids():
    m = fed(sbr_idaes.SludgeSeparator, "monod", SLUDGE, waste_liquor="returned")
    m.fs.unit.underflow_split.fix(0.4)
    m.fs.unit.waste_split.fix(0.1)
    m.fs.unit.carryover.fix(0.01)
    unit = initialized(m)
    assert unit.component("waste") is None
    assert unit.effluent.flow_vol[0].value * HOUR == approx(60)
    assert grams(unit.effluent) == approx({"S": 10, "X": 1500 / 60})
    assert pyo.value(unit.solids_wasted[0, "X"]) * HOUR == approx(30)


@pytest.mark.parametrize("liquor", ["lost", "returned"])
def test_separator_cannot_split_off_more_than_it_gets(liquor):
    m = fed(sbr_idaes.SludgeSeparator, "monod", SLUDGE, waste_liquor=liquor)
    m.fs.unit.underflow_split.fix(0.7)
    m.fs.unit.waste_split.fix(0.5)
    with pytest.raises(InitializationError, match="waste_split.*more than the whole inlet"):
        initialized(m)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("waste_fraction", 1.5, "waste_fraction.*not a fraction"),
        ("carryover", -0.1, "carryover.*not a fraction"),
        ("recycle_ratio", -0.5, "recycle_ratio.*above zero"),
        ("volume", -1, "volume.*above zero"),
        ("waste_fraction", 0, "waste_fraction.*X can never leave"),
    ],
)
def test_stage_built_by_hand_is_refused_by_name(name, value, message):
    m = fed(sbr_idaes.RecycleChemostat, "monod", {"flow": 100, "concentration": {"S": 300}})
    getattr(m.fs.unit, name).fix(value, skip_validation=True)
    with pytest.raises(InitializationError, match=message):
        initialized(m)
    assert not m.fs.unit.tank.conc[0, "S"].fixed
    assert m.fs.unit.volume.fixed == (name == "volume")


@pytest.mark.slow
def test_each_stage_has_its_own_parameters():
    """Monod's law gives S = K μ / (μ_m − μ), and μ is the waste flow over the volume."""

    def half_the_inlet(inlet):
        return pyo.units.convert(inlet.conc_mass_comp["S"] / 2, pyo.units.g / pyo.units.m**3)

    stages = {"a": {"parameters": {"mu_m": 0.11}}, "b": {"parameters": {"K_S": half_the_inlet}}, "c": {}}
    m = fed(
        sbr_idaes.StagedActivatedSludge, "monod", {"flow": 100, "concentration": {"S": 300}}, stages=stages
    )
    for stage in m.fs.unit.stage.values():
        stage.volume.fix(100)
        stage.waste_fraction.fix(0.1)
    found = [grams(stage.effluent)["S"] for stage in initialized(m).stage.values()]
    assert found == approx([74, 37 * 0.09 / 0.214, 7.4 * 0.081 / 0.223])


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (sbr_idaes.Chemostat, {"aerated": True}, "no oxygen"),
        (sbr_idaes.StagedActivatedSludge, {"stages": 0}, "at least one stage"),
    ],
)
def test_impossible_options(kind, options, message):
    with pytest.raises(ConfigurationError, match=message):
        fed(kind, "monod", SLUDGE, **options)
