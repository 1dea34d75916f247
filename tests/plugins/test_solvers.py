import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import dosedesign as dd
import oracle
from dosedesign.contracts.registry import find_model
from dosedesign.plugin import Solver
from dosedesign_solvers import sdp
from trials import EXPECTED, case, curve, emax, line, parabola, trial

PLAIN = [
    "ed50-near-zero",
    "emax-alone",
    "emax-mm-A",
    "emax-mm-D-rho0.8",
    "hypertension",
    "quadratic-emax-rho0.9",
]
RIVALS = ["pso", "multiplicative", "sdp", "exchange"]
TEXTBOOK = {
    "cocktail": 0.9999,
    "owea": 0.9999,
    "de": 0.999,
    "vertex": 0.99,
    "pso:guided=false": 0.95,
}
POWERS = {"D": 0, "A": -1}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_default_solver_certifies_the_known_optimum(name):
    result, expected = dd.solve(case(name)), EXPECTED[name]
    assert result.status == "optimal"
    assert result.certificate.efficiency_bound >= 1 - 1e-6
    assert result.value == pytest.approx(expected["value"], rel=2e-7)
    assert result.design.doses == pytest.approx(expected["doses"], rel=2e-3)
    assert result.design.weights == pytest.approx(expected["weights"], abs=1e-3)
    assert result.design.control == pytest.approx(expected["control"], abs=1e-3)


@pytest.mark.parametrize("solver", RIVALS)
@pytest.mark.parametrize(
    "name",
    [*PLAIN, "both-ed50s", "phi-minus2", "singular-baseline", "med-emax-singular", "five-shapes"],
)
def test_every_rival_finds_a_clean_design_near_the_optimum(name, solver):
    result = dd.solve(case(name), solver)
    assert result.value >= 0.9999 * EXPECTED[name]["value"]
    assert len(result.design.doses) == len(EXPECTED[name]["doses"])


@pytest.mark.parametrize("solver", TEXTBOOK)
@pytest.mark.parametrize(
    "name", ["ed50-near-zero", "emax-mm-A", "hypertension", "singular-baseline"]
)
def test_the_fields_algorithms_come_near_the_optimum_by_themselves(name, solver):
    assert dd.solve(case(name), solver).raw_value >= TEXTBOOK[solver] * EXPECTED[name]["value"]


@pytest.mark.parametrize("solver", ["cocktail", "vertex", "vertex:step=fedorov"])
def test_vertex_steps_keep_limits(solver):
    assert dd.solve(case("interim"), solver).raw_value >= 0.999 * EXPECTED["interim"]["value"]


def test_owea_does_not_stall_beside_a_singular_optimum():
    name = "med-emax-singular"
    assert dd.solve(case(name), "owea").raw_value >= (1 - 1e-6) * EXPECTED[name]["value"]


def test_the_raw_value_and_the_work_are_those_of_the_textbook_updates():
    problem, doses, shares = case("emax-alone"), np.linspace(0, 150, 101), np.full(101, 1 / 101)
    rows = np.array([0 * doses + 1, doses / (25 + doses), doses / (25 + doses) ** 2]).T
    for _ in range(99):
        shares *= np.sum(rows @ np.linalg.inv(rows.T * shares @ rows) * rows, axis=1) / 3
    result = dd.solve(problem, "multiplicative:refine=false,iterations=100")
    assert result.raw_value == pytest.approx(oracle.value(problem, dd.Design(doses, shares), 0))
    assert result.raw_value < 0.999 * result.value
    # Each update uses each arm once for the value, and once for its sensitivity.
    assert result.arms_used == pytest.approx(100 * 2 * 101, rel=0.02)


def test_only_the_guided_swarm_is_called_a_hybrid():
    results = dd.compare(case("emax-alone"), ["pso", "pso:guided=false"])
    assert [each.remark for each in results] == ["theorem-guided hybrid", None]
    assert "hybrid" in str(results)


def test_under_a_time_limit_sdp_compiles_only_what_it_has_time_for(monkeypatch):
    sizes, program = [], sdp._program
    monkeypatch.setattr(sdp, "_program", lambda *a: sizes.append(len(a[2])) or program(*a))
    curves = [{"efficacy": {"parameters": {"ed50": 5 + i / 10}}} for i in range(1000)]
    problem = trial(emax(), uncertainty={"scenarios": [{"outcomes": each} for each in curves]})
    assert dd.solve(problem, "sdp", time_limit=0.3).value > 0
    assert max(sizes) < 200


def test_an_interrupt_that_scs_catches_is_passed_on(monkeypatch):
    monkeypatch.setattr("scs.solve", lambda *_, **__: {"info": {"status_val": -5}})
    with pytest.raises(KeyboardInterrupt):
        dd.solve(case("emax-alone"), "sdp:backend=scs")


def test_running_out_of_memory_is_not_blamed_on_the_model(monkeypatch):
    monkeypatch.setattr(type(find_model("emax")), "gradient", lambda *_, **__: np.empty(1 << 58))
    with pytest.raises(MemoryError):
        dd.solve(case("emax-alone"))


@pytest.mark.parametrize(
    ("solver", "least"), [("pso", 0.999), ("sdp", 0.999), ("multiplicative", 0.99)]
)
@pytest.mark.parametrize("name", ["emax-mm-E-rho0.5", "tied-eigenvalues", "maximin-ed50"])
def test_rivals_handle_kinks(name, solver, least):
    assert dd.solve(case(name), solver).value >= least * EXPECTED[name]["value"]


@pytest.mark.parametrize("solver", ["sdp", "multiplicative", "exchange"])
@pytest.mark.parametrize("name", ["interim", "match-control", "med-emax-levels"])
def test_grid_solvers_keep_limits_and_hit_exact_doses(name, solver):
    assert dd.solve(case(name), solver).certificate.efficiency_bound >= 0.999


@pytest.mark.parametrize("criterion", POWERS)
@pytest.mark.parametrize(
    "problem",
    [
        trial(emax(2e-7), line(), high=1e-6, correlation=-0.9, control={}),
        trial(emax(2.5e4), parabola(), high=1.5e5, correlation=0.5, control={}),
        trial(emax(25), emax(25), correlation=0.99),
        trial(emax(25), parabola(), low=10, correlation=0.3),
        trial(
            emax(5), emax(40), line(), correlation=[[1, 0.3, -0.2], [0.3, 1, 0.6], [-0.2, 0.6, 1]]
        ),
        trial(curve("sigmoid-emax", e0=0, emax=1, ed50=30, hill=0.6)),
        trial(curve("sigmoid-emax", e0=0, emax=1, ed50=30, hill=12)),
        trial(curve("beta", e0=0, emax=0.4, delta1=0.33, delta2=2.31, scale=200)),
    ],
    ids=["molar", "microgram", "equal-ed50s", "above-zero", "three", "flat", "steep", "beta"],
)
def test_newton_reaches_nine_digits_when_asked(problem, criterion):
    result = dd.solve(problem.replace(criterion=criterion), tolerance=1e-9)
    assert result.certificate.efficiency_bound >= 1 - 1e-9
    assert result.value == pytest.approx(
        oracle.value(problem, result.design, POWERS[criterion]), rel=1e-7
    )
    assert oracle.bound(problem, result.design, POWERS[criterion]) >= 1 - 1e-5


@pytest.mark.parametrize("solver", ["multiplicative", "sdp", "exchange"])
def test_without_refinement_a_grid_solver_stays_on_its_even_grid(solver):
    result = dd.solve(case("emax-alone"), f"{solver}:refine=false,grid_size=4")
    assert result.design.doses == pytest.approx([0, 50, 150])
    assert result.design.weights == pytest.approx([1 / 3] * 3, abs=1e-4)
    assert result.status == "feasible"


def test_sdp_takes_another_conic_solver():
    assert (
        dd.solve(case("emax-mm-D-rho0.5"), "sdp:backend=scs").value
        > 0.999 * EXPECTED["emax-mm-D-rho0.5"]["value"]
    )


@pytest.mark.parametrize(
    ("solver", "problem", "reason"),
    [
        ("sdp", trial(emax(), criterion={"name": "phi", "p": -5}), "no conic form for p = -5"),
        ("exchange", trial(emax(), criterion="E"), "not smooth"),
        ("pso", case("interim"), "limits"),
        ("owea", case("interim"), "limits"),
        ("de", case("interim"), "limits"),
        ("multiplicative", trial(emax(), doses={"range": (0, 1), "at_most": 3}), "number of doses"),
    ],
)
def test_a_solver_declines_with_the_reason(solver, problem, reason):
    result = dd.solve(problem, solver)
    assert (result.status, result.design) == ("unsupported", None)
    assert reason in result.message


@pytest.mark.parametrize("solver", ["newton", *RIVALS, *TEXTBOOK])
def test_a_solver_out_of_time_hands_in_what_it_has(solver):
    result = dd.solve(case("hypertension"), solver, time_limit=0)
    assert result.status == "timeout"
    assert (
        0 < result.certificate.efficiency_bound <= result.value / EXPECTED["hypertension"]["value"]
    )


def test_pso_repeats_by_seed():
    first, again, other = (dd.solve(case("hypertension"), "pso", seed=s).design for s in (1, 1, 2))
    assert first == again != other


def test_pso_leaves_no_trace(tmp_path):
    code = """if True:
        import logging, numpy as np, dosedesign as dd
        handler = logging.StreamHandler()
        logging.basicConfig(handlers=[handler], level=logging.ERROR)
        np.random.seed(7)
        expected = np.random.RandomState(7).random()
        assert dd.solve(dd.load("emax"), "pso").status == "optimal"
        assert np.random.random() == expected
        assert (logging.root.handlers, logging.root.level) == ([handler], logging.ERROR)
    """
    subprocess.run([sys.executable, "-c", code], check=True)
    assert not list(tmp_path.iterdir())


def test_the_default_path_imports_no_heavy_library():
    code = """if True:
        import sys, dosedesign as dd
        for name in ("hypertension", "emax-mm-E-rho0.5", "target-dose", "maximin"):
            assert dd.solve(dd.load(name)).status == "optimal"
        assert not {"cvxpy", "scipy", "matplotlib", "pyswarms", "mpmath"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_in_a_comparison_one_broken_solver_stops_no_other():
    @dataclass(frozen=True)
    class Broken(Solver):
        name = "broken"

        def solve(self, objective, monitor):
            raise np.linalg.LinAlgError("no luck")

    results = dd.compare(case("emax-mm-E-rho0.5"), [Broken(), "exchange", "newton"])
    assert [result.status for result in results] == ["failed", "unsupported", "optimal"]
    assert results["broken"].message == "LinAlgError: no luck"
    assert results["newton"].trace[-1][1] == pytest.approx(results["newton"].value)


def test_sdp_keeps_a_needed_share_that_is_below_its_own_accuracy():
    micrograms = curve("quadratic", 6, e0=1, b1=5e-5, b2=-5e-10)
    problem = trial(emax(2e4, 14, 8), micrograms, low=5e3, high=1e5, control={}, criterion="E")
    assert dd.solve(problem, "sdp").certificate.efficiency_bound >= 0.999


def test_e_in_the_worst_of_two_shapes_is_certified():
    assert dd.solve(case("e-maximin").replace(allocation={})).status == "optimal"


def test_a_design_with_only_the_control_is_graded():
    problem = trial(emax(), control={}, criterion={"estimate": ["control.efficacy"]})
    assert dd.compare(problem, ["de"])[0].value == pytest.approx(1)
