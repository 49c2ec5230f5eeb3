"""The units behave as IDAES users expect of any unit."""

import pyomo.environ as pyo
import pytest
from idaes.core.util import StoreSpec, from_json, to_json
from idaes.core.util.exceptions import InitializationError
from idaes.core.util.model_statistics import degrees_of_freedom
from idaes.core.util.tables import arcs_to_stream_dict, create_stream_table_dataframe
from idaes.models.unit_models import Feed, Product, Separator
from plants import flowsheet, small_sbr
from pyomo.network import SequentialDecomposition
from pytest import approx
from sbr_idaes.flowsheets._parts import add_mixer, connect

import sbr_idaes
from sbr_idaes import studies

FEED = {"phenol": 100, "glucose": 50}


def fed_sbr(**options):
    m = flowsheet("wang")
    sbr_idaes.fix_feed(small_sbr(m, **options), FEED, flow=0.4)
    return m


def with_recycle():
    """A fifth of the SBR's effluent returns to its inlet."""
    m = flowsheet("wang")
    fs, sbr = m.fs, small_sbr(m)
    fs.feed, fs.product = Feed(property_package=fs.properties), Product(property_package=fs.properties)
    fs.split = Separator(property_package=fs.properties, outlet_list=["back", "out"])
    add_mixer(fs, ["fresh", "back"])
    connect(
        fs,
        (fs.feed.outlet, fs.mixer.fresh),
        (fs.mixer.outlet, sbr.inlet),
        (sbr.effluent, fs.split.inlet),
        (fs.split.back, fs.mixer.back),
        (fs.split.out, fs.product.inlet),
    )
    sbr_idaes.fix_feed(fs.feed, FEED, flow=0.4)
    fs.split.split_fraction[0, "back"].fix(0.2)
    return m


def fixed_flags(m):
    return {v.name for v in m.component_data_objects(pyo.Var) if v.fixed and ".profile[" not in v.name}


@pytest.mark.slow
def test_sequential_decomposition_reaches_the_state_of_the_direct_solve():
    m = with_recycle()
    before = fixed_flags(m)
    guess = {
        "flow_vol": {0: 0.4 / 3600},
        "conc_mass_comp": {(0, "phenol"): 0.1, (0, "glucose"): 0.05, (0, "biomass"): 0.0},
        "temperature": {0: 293.15},
        "pressure": {0: 101325},
    }
    sequence = SequentialDecomposition(tear_set=[m.fs.stream[1]], iterLim=3)
    sequence.set_guesses_for(m.fs.sbr.inlet, guess)
    solver = sbr_idaes.get_solver()
    sequence.run(m, lambda unit: unit.initialize() if unit is m.fs.sbr else solver.solve(unit))
    assert fixed_flags(m) == before
    assert degrees_of_freedom(m) == 0
    pyo.assert_optimal_termination(solver.solve(m))

    direct = studies.steady(with_recycle()).to_dict()
    assert direct["stable"] and direct["feed"]["biomass"] == 0
    for name in "phenol", "glucose", "biomass":
        found = 1000 * m.fs.product.inlet.conc_mass_comp[0, name].value
        assert found == approx(direct["effluent"][name], rel=1e-3, abs=1e-4)
    effluent = direct["effluent"]
    invariant = effluent["biomass"] + 0.768 * effluent["phenol"] + 0.44 * effluent["glucose"]
    assert invariant == approx(0.768 * 100 + 0.44 * 50, rel=1e-8)

    table = create_stream_table_dataframe(arcs_to_stream_dict(m.fs))
    assert table.loc["flow_vol"].iloc[1:].tolist() == approx([q / 3600 for q in (0.4, 0.5, 0.5, 0.1, 0.4)])


@pytest.mark.slow
def test_an_indexed_unit_is_initialized_member_by_member():
    m, flows = flowsheet("wang"), {"north": 0.3, "south": 0.5}
    sbr = small_sbr(m, list(flows))
    for name, flow in flows.items():
        sbr_idaes.fix_feed(sbr[name], FEED, flow=flow)
    sbr["north"].default_initializer().initialize(sbr)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    together = studies.steady(m).to_dict()["reactors"]
    for name, flow in flows.items():
        alone = fed_sbr()
        sbr_idaes.fix_feed(alone.fs.sbr, FEED, flow=flow)
        assert together[f"fs.sbr[{name}]"]["start"] == approx(
            studies.steady(alone).to_dict()["start"], rel=1e-4, abs=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize("elements", [1, 12])
def test_json_restores_the_mesh_with_the_values(elements):
    solved, fresh = fed_sbr(), fed_sbr(finite_elements=elements)
    studies.steady(solved)
    from_json(fresh, s=to_json(solved, return_json_string=True))

    def values(m):
        return {v.name: (v.value, v.fixed, v.bounds) for v in m.component_data_objects(pyo.Var)}

    assert values(fresh) == values(solved)
    results = sbr_idaes.get_solver().solve(fresh)
    pyo.assert_optimal_termination(results)
    assert fresh.fs.sbr.effluent.conc_mass_comp[0, "biomass"].value == approx(
        solved.fs.sbr.effluent.conc_mass_comp[0, "biomass"].value, rel=1e-7
    )


@pytest.mark.slow
def test_the_initializer_takes_a_json_file_of_another_mesh(tmp_path):
    solved, fresh = fed_sbr(), fed_sbr(finite_elements=2)
    studies.steady(solved)
    to_json(solved.fs.sbr, fname=str(tmp_path / "sbr.json"))
    fresh.fs.sbr.default_initializer().initialize(fresh.fs.sbr, json_file=str(tmp_path / "sbr.json"))
    assert degrees_of_freedom(fresh) == 0
    assert fresh.fs.sbr.conc_start["fill", "biomass"].value == approx(
        solved.fs.sbr.conc_start["fill", "biomass"].value, rel=1e-5
    )


@pytest.mark.slow
def test_values_alone_from_json_bring_their_mesh():
    solved, fresh = fed_sbr(), fed_sbr(finite_elements=2)
    studies.steady(solved)
    from_json(fresh, sd=to_json(solved, return_dict=True, wts=StoreSpec.value()), wts=StoreSpec.value())
    assert [v.value for v in fresh.component_data_objects(pyo.Var)] == [
        v.value for v in solved.component_data_objects(pyo.Var)
    ]


def test_fixed_flags_survive_a_failed_initialization():
    m = fed_sbr()
    m.fs.sbr.inlet.flow_vol.fix(1)
    m.fs.sbr.duration["react"].unfix()
    m.fs.sbr.effluent.conc_mass_comp[0, "phenol"].fix(0.001)
    before = fixed_flags(m)
    with pytest.raises(InitializationError, match="drawn dry"):
        m.fs.sbr.default_initializer().initialize(m.fs.sbr)
    assert fixed_flags(m) == before
    assert m.fs.sbr.effluent.conc_mass_comp[0, "phenol"].value == 0.001


@pytest.mark.slow
def test_a_free_volume_is_optimised_by_a_plain_solve():
    m = fed_sbr()
    sbr = m.fs.sbr
    sbr.duration["react"].fix(1000)
    sbr.inlet.flow_vol.fix(1.2 / 3600)
    sbr.default_initializer().initialize(sbr)
    limit = 1.5 * sbr.effluent.conc_mass_comp[0, "glucose"].value
    sbr.volume.unfix()
    m.limit = pyo.Constraint(expr=sbr.effluent.conc_mass_comp[0, "glucose"] / limit <= 1)
    m.cost = pyo.Objective(expr=sbr.volume)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    assert sbr.volume.value < 4
    sbr.volume.fix()
    assert studies.steady(m).to_dict()["effluent"]["glucose"] == approx(1000 * limit, rel=0.02)


@pytest.mark.slow
def test_a_clone_is_solved_apart_from_its_original():
    m = fed_sbr()
    before = studies.steady(m).to_dict()["start"]
    twin = m.clone()
    twin.fs.reactions.parameter["Y_1"].fix(0.5)
    assert studies.steady(twin).to_dict()["start"]["biomass"] == approx(0.5 * 100 + 0.44 * 50, rel=1e-3)
    assert studies.steady(m).to_dict()["start"] == approx(before, rel=1e-5, abs=1e-6)
