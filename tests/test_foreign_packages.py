"""Other people's packages and tools: what misleads is named, and what is usual works."""

import numpy as np
import pyomo.environ as pyo
import pytest
from building import solved
from idaes.core import FlowsheetBlock
from idaes.core.scaling import AutoScaler
from idaes.core.util import from_json, to_json
from idaes.core.util.exceptions import ConfigurationError
from idaes.core.util.model_statistics import degrees_of_freedom
from idaes.models.unit_models import CSTR, Feed, Mixer
from pyomo.network import Arc
from pytest import approx
from watertap.property_models.unit_specific.activated_sludge import asm1_properties, asm1_reactions

import sbr_idaes
from sbr_idaes import CyclePhase, InputError, studies

STAGE = {
    "volume": 1200,
    "kla": 10,
    "waste_fraction": 0.05,
    "separator": {"recycle_ratio": 1, "carryover": 0.005},
}
FEED = {"S_I": 30, "S_NH4": 25, "S_ALK": 6, "X_I": 25, "X_S": 115, "X_H": 30, "X_TSS": 130}
FEEDS = {"watertap:asm2d": FEED | {"S_F": 60, "S_A": 40, "S_PO4": 6}, "watertap:asm3": FEED | {"S_S": 100}}


def stage_on(library, stage=STAGE, study=None, **kinetics):
    feed = {"flow": 100, "concentration": FEEDS[library]}
    return solved(kinetics={"library": library, **kinetics}, feed=feed, stage=[stage], study=study or {})


@pytest.mark.slow
def test_asm2d_is_warned_of_by_name_and_asm3_counts_its_biomass():
    (warning,) = (w for w in stage_on("watertap:asm2d")["warnings"] if "ASM2d" in w)
    assert "K_NH4, K_O2 and K_ALK" in warning and 'library = "asm2d"' in warning
    found = stage_on("watertap:asm3")
    for stream in found["effluent"], found["feed"], found["stages"][0]["tank"]:
        organics = ("S_S", "S_I", "X_I", "X_S", "X_STO", "X_H", "X_A")
        assert stream["COD"] == approx(sum(stream[j] for j in organics))
    assert "COD leaves out X_H and X_A" in " ".join(found["warnings"])
    assert "nitrifiers" not in " ".join(found["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"parameters": {"K_fe": 5}},
        {"stage": STAGE | {"parameters": {"Y_PAO": 0.5}}},
        {"study": {"type": "sweep", "vary": {"kinetics.parameters.K_fe": [1, 2]}}},
        {"study": {"type": "margins", "parameters": ["kinetics.parameters.Y_PAO"]}},
    ],
)
def test_an_override_that_changes_nothing_is_refused(given):
    with pytest.raises(InputError, match="(K_fe|Y_PAO) appears in no equation"):
        stage_on("watertap:asm2d", **given)


OWN = """
feed = { flow = 1, concentration = { A = 100 } }
stage = [{ volume = 10 }]
[kinetics]
soluble = ["A"]
parameters = { k = 0.3, spare = 2 }
processes.decay = { rate = "k * A", stoichiometry = { A = -1 } }
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.toml").write_text(OWN)
    return tmp_path / "own.toml"


@pytest.mark.slow
def test_a_spare_parameter_may_be_listed_but_not_overridden(own):
    assert sbr_idaes.run(own).data["effluent"]["A"] == approx(25)
    with pytest.raises(InputError, match="spare appears in no equation"):
        sbr_idaes.run(own, {"kinetics.parameters.spare": 3})
    with pytest.raises(InputError, match="temperature_coefficients.spare: it is in no rate"):
        sbr_idaes.run(own, {"kinetics.temperature_coefficients.spare": 1.05})
    in_a_stage = {"kinetics.parameters.spare": 3, "stage.1.parameters.k": "0.3 * spare"}
    assert sbr_idaes.run(own, in_a_stage).data["effluent"]["A"] == approx(10)


@pytest.mark.parametrize(
    "name", ["pressure", "flow_vol", "alkalinity", "name", "index", "params", "doc", "COD"]
)
def test_a_measure_may_be_named_like_a_part_of_a_state_block(own, name):
    assert sbr_idaes.run(own, {f"kinetics.measures.{name}": "2 * A"}).data["effluent"][name] == approx(50)


def test_a_measure_cannot_take_the_path_of_the_flow(own):
    with pytest.raises(InputError, match="'flow' cannot be a name"):
        sbr_idaes.run(own, {"kinetics.measures.flow": "2 * A"})


def flowsheet(**settings):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(**({"dynamic": False} | settings))
    m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load("monod"))
    m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)
    return m, {"property_package": m.fs.props, "reaction_package": m.fs.rxns}


PHASES = [CyclePhase("fill", fill=1), CyclePhase("draw", draw=1)]


def sbr():
    m, packages = flowsheet()
    m.fs.sbr = unit = sbr_idaes.SequencingBatchReactor(phases=PHASES, **packages)
    sbr_idaes.fix_feed(unit, {"S": 300}, flow=1)
    unit.volume.fix(10)
    unit.duration["fill"].fix(3 * 3600)
    unit.duration["draw"].fix(1800)
    unit.carryover.fix(1)
    return m


@pytest.mark.slow
@pytest.mark.parametrize("settling", [None, ["X_I"]])
def test_a_package_whose_biomass_does_not_settle_is_warned_of(settling):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.props = asm1_properties.ASM1ParameterBlock()
    m.fs.props.del_component("particulate_component_set")
    if settling:
        m.fs.props.particulate_component_set = pyo.Set(initialize=settling)
    m.fs.rxns = asm1_reactions.ASM1ReactionParameterBlock(property_package=m.fs.props)
    m.fs.stage = sbr_idaes.RecycleChemostat(
        property_package=m.fs.props, reaction_package=m.fs.rxns, aerated=True
    )
    sbr_idaes.fix_feed(m.fs.stage, {"S_S": 200, "S_NH": 30, "S_ALK": 7}, flow=10)
    for variable in m.fs.stage.inputs():
        variable.fix()
    assert any("particulate_component_set" in w and "settles" in w for w in studies.steady(m).warnings)


@pytest.mark.slow
@pytest.mark.parametrize("rename", [True, False])
@pytest.mark.parametrize("scale_everything", [True, False])
def test_pyomos_scaling_transformation(rename, scale_everything):
    m = sbr()
    m.fs.sbr.initialize()
    if scale_everything:
        AutoScaler().scale_variables_by_magnitude(m)
    before, elements = m.fs.sbr.effluent.conc_mass_comp[0, "S"].value, m.fs.sbr.elements.extract_values()
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(m, rename=rename)
    assert degrees_of_freedom(scaled) == 0
    pyo.assert_optimal_termination(
        pyo.SolverFactory("ipopt_casadi").solve(scaled, options={"bound_push": 1e-9})
    )
    m.fs.sbr.effluent.conc_mass_comp[0, "S"].set_value(1.0)
    scaling.propagate_solution(scaled, m)
    assert m.fs.sbr.effluent.conc_mass_comp[0, "S"].value == approx(before, rel=1e-5)
    assert m.fs.sbr.elements.extract_values() == elements


@pytest.mark.slow
@pytest.mark.parametrize("reset", [lambda: 0, lambda: 1, lambda: None, np.random.default_rng(0).random])
@pytest.mark.parametrize("by_assignment", [True, False])
def test_resetting_every_free_variable(reset, by_assignment):
    m = sbr()
    before = studies.steady(m).data["effluent"]["S"]
    for variable in list(m.component_data_objects(pyo.Var)):
        if not variable.fixed and by_assignment:
            variable.value = reset()
        elif not variable.fixed:
            variable.set_value(reset(), skip_validation=True)
    assert studies.steady(m).data["effluent"]["S"] == approx(before, rel=1e-4)
    copy = sbr()
    from_json(copy, sd=to_json(m, return_dict=True))
    assert copy.fs.sbr.elements.extract_values() == m.fs.sbr.elements.extract_values()


@pytest.mark.slow
def test_fix_feed_takes_any_inlet():
    m, packages = flowsheet()
    m.fs.tank = CSTR(has_equilibrium_reactions=False, **packages)
    m.fs.mixer, m.fs.feed = Mixer(property_package=m.fs.props), Feed(property_package=m.fs.props)
    for given, port in (
        (m.fs.tank, m.fs.tank.inlet),
        (m.fs.mixer.inlet_1, m.fs.mixer.inlet_1),
        (m.fs.mixer.inlet_2_state, m.fs.mixer.inlet_2),
        (m.fs.feed, m.fs.feed.outlet),
    ):
        sbr_idaes.fix_feed(given, {"S": 300}, flow=3600)
        assert port.is_fixed() and (port.flow_vol[0].value, port.conc_mass_comp[0, "S"].value) == approx(
            (1, 0.3)
        )
    assert not m.fs.tank.outlet.is_fixed()
    for wrong in m.fs.mixer, m.fs, "feed":
        with pytest.raises(InputError, match="fix_feed takes a Feed"):
            sbr_idaes.fix_feed(wrong, {"S": 300})


@pytest.mark.parametrize("unit", [pyo.units.dimensionless, pyo.units.m, pyo.units.K])
def test_a_dynamic_flowsheet_counts_in_time(unit):
    m, packages = flowsheet(dynamic=True, time_set=[0, 6], time_units=unit)
    with pytest.raises(ConfigurationError, match="time_units"):
        m.fs.tank = sbr_idaes.Chemostat(**packages)


def test_a_study_refuses_an_arc_that_was_not_expanded():
    m = sbr()
    m.fs.feed = Feed(property_package=m.fs.props)
    sbr_idaes.fix_feed(m.fs.feed, {"S": 900}, flow=1)
    m.fs.sewer = Arc(source=m.fs.feed.outlet, destination=m.fs.sbr.inlet)
    with pytest.raises(InputError, match="fs.sewer is an active Arc.*expand_arcs"):
        studies.steady(m)


@pytest.mark.slow
def test_a_feed_fixed_before_discretising_is_not_called_optimal():
    m, packages = flowsheet(dynamic=True, time_set=[0, 6], time_units=pyo.units.hour)
    m.fs.tank = tank = sbr_idaes.Chemostat(**packages)
    tank.volume.fix(2.5)
    sbr_idaes.fix_feed(tank, {"S": 1622}, flow=0.555)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=6, ncp=3)
    tank.conc[0, "S"].fix(0.02)
    tank.conc[0, "X"].fix(0.25)
    tank.initialize()
    results = sbr_idaes.get_solver().solve(m)
    assert not pyo.check_optimal_termination(results) and "degrees of freedom" in results.solver.message


def test_sizes_have_limits():
    m, packages = flowsheet()
    with pytest.raises(ConfigurationError, match="finite_elements is 1000000. The limit is 400"):
        m.fs.sbr = sbr_idaes.SequencingBatchReactor(phases=PHASES, finite_elements=10**6, **packages)
    with pytest.raises(ConfigurationError, match="up to 50"):
        m.fs.stages = sbr_idaes.StagedActivatedSludge(stages=10**9, **packages)
