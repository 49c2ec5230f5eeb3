"""The plugin as a guest in a process: Ctrl-C, deadlines, threads, output, and the settings of `ipopt_v2`."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.common.errors import PyomoException
from pytest import approx
from test_ipopt import assert_hs071_solved, hs071, rosenbrock

import sbr_idaes
from sbr_idaes import deadline
from sbr_idaes.numerics import interrupts
from sbr_idaes.numerics.ipopt import solve_scaled
from sbr_idaes.numerics.nlp import compiled


def at_evaluation(monkeypatch, number, act):
    """Acts inside IPOPT, when it asks for derivatives for the given time. Returns the list of such times."""
    times = []

    def seconds_left():
        times.append(len(times) + 1)
        if times[-1] == number:
            act()
        return deadline.seconds_left()

    monkeypatch.setattr(interrupts, "seconds_left", seconds_left)
    return times


def infeasible():
    m = hs071()
    m.product.set_value(pyo.prod(m.x.values()) >= 101)
    return m


def values(m):
    return [variable.value for variable in m.component_data_objects(pyo.Var)]


IN_RESTORATION = {"start_with_resto": "yes", "required_infeasibility_reduction": 0}
RUNS = [(rosenbrock, {}), (hs071, {}), (infeasible, IN_RESTORATION)]


@pytest.mark.parametrize(("make", "options"), RUNS)
def test_ctrl_c_stops_ipopt_and_leaves_the_model(make, options, monkeypatch, capfd):
    m, handler = make(), signal.getsignal(signal.SIGINT)
    times = at_evaluation(monkeypatch, 6, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        sbr_idaes.get_solver(options).solve(m)
    assert len(times) <= 9
    assert values(m) == values(make())
    assert signal.getsignal(signal.SIGINT) is handler
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_that_a_library_swallows_comes_out():
    with pytest.raises(KeyboardInterrupt), interrupts.interruptible():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise NotImplementedError("Wrong number or type of arguments") from None
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(hs071()))


@pytest.mark.parametrize(("make", "options"), RUNS)
@pytest.mark.parametrize("in_thread", [False, True])
def test_deadline_stops_ipopt_and_leaves_the_model(make, options, in_thread, monkeypatch):
    m = make()

    def run():
        with deadline.within(600) as limit, pytest.raises(deadline.OutOfTime):
            times = at_evaluation(monkeypatch, 6, lambda: setattr(limit, "at", 0.0))
            sbr_idaes.get_solver(options).solve(m)
        return times

    with ThreadPoolExecutor(1) as pool:
        assert len(pool.submit(run).result() if in_thread else run()) <= 9
    assert values(m) == values(make())


def test_solver_that_was_stopped_is_used_again(monkeypatch):
    m = hs071()
    with deadline.within(600) as limit, pytest.raises(deadline.OutOfTime):
        at_evaluation(monkeypatch, 6, lambda: setattr(limit, "at", 0.0))
        sbr_idaes.get_solver().solve(m)
    built = list(compiled(m)._solvers.values())
    with deadline.within(500):
        pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    assert_hs071_solved(m)
    assert list(map(id, compiled(m)._solvers.values())) == list(map(id, built))


@pytest.mark.slow
def test_threads_get_their_own_answers_and_leave_the_streams():
    streams = sys.stdout, sys.stderr

    def width(area):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(30), bounds=(0, None), initialize=1)
        m.area = pyo.Constraint(range(0, 30, 2), rule=lambda m, k: m.x[k] * m.x[k + 1] >= area)
        m.fence = pyo.Objective(expr=sum(m.x.values()))
        pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
        assert (sys.stdout, sys.stderr) == streams
        return m.x[0].value

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(width, [k**2 for k in range(1, 25)])) == approx(list(range(1, 25)), rel=1e-5)


def test_studies_ignore_an_options_file_in_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("max_iter 0")
    assert solve_scaled(compiled(hs071()), {}, {}).objective == approx(17.0140173)


def test_log_file_has_every_pass_of_the_last_call_only(tmp_path):
    m, log = pyo.ConcreteModel(), tmp_path / "run.log"
    m.x = pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2)
    passes = []
    for m.x.value in 1e6, 4:
        sbr_idaes.get_solver({"output_file": log}).solve(m)
        passes.append(log.read_text().count("EXIT: Optimal"))
    assert passes[0] > passes[1] == 1


@pytest.mark.parametrize(
    "call",
    [
        lambda m: sbr_idaes.get_solver(solver_options={"max_iter": 2}).solve(m),
        lambda m: sbr_idaes.get_solver().solve(m, solver_options={"max_iter": 2}, writer_config={}),
        lambda m: sbr_idaes.get_solver({"max_iter": 2.0, "expect_infeasible_problem": False}).solve(m),
        lambda m: sbr_idaes.get_solver({"max_iter": 2, "linear_solver": "ma57", "ma57_pivtol": 0.1}).solve(m),
        lambda m: sbr_idaes.get_solver({"max_iter": 2, "tol": None}).solve(m, warmstart=True),
    ],
)
def test_other_spellings(call):
    assert call(rosenbrock()).solver.iterations == 2


def test_config_of_ipopt_v2():
    m, solver = rosenbrock(), sbr_idaes.get_solver()
    solver.config.solver_options["max_iter"] = 2
    solver.config.writer_config.linear_presolve = False
    assert solver.solve(m).solver.iterations == 2
    with pytest.raises(PyomoException):
        solver.solve(m, raise_exception_on_nonoptimal_result=True)
    solver.config.time_limit = 1e-9
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.maxTimeLimit


def test_missing_options_file_is_named():
    with pytest.raises(ValueError, match="nowhere.opt"):
        sbr_idaes.get_solver({"option_file_name": "nowhere.opt"}).solve(rosenbrock())
