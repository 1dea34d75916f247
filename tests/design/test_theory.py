import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import dosedesign as dd
import oracle
from trials import RATIONAL, case, curve, emax, line, parabola, random_design, rational, trial

PAIRS = list(itertools.product(RATIONAL, repeat=2))
BOUNDS = dict(zip(PAIRS, [2, 3, 4, 4, 3, 3, 5, 5, 4, 5, 5, 5, 4, 5, 5, 5], strict=True))
"""Theorems 3.1 to 3.4."""
UNIFORM = dd.Design([0, 0.05, 0.2, 0.4, 0.6, 0.8, 1], [1 / 7] * 7)


def seeded(pair, seed, **keys):
    random = np.random.default_rng([seed, PAIRS.index(pair)])
    curves = [
        rational(model, 10 ** random.uniform(-1.3, 0.7), random.uniform(0.5, 2)) for model in pair
    ]
    low = random.uniform(0, 1) if seed % 2 else 0
    return trial(*curves, low=low, high=5, correlation=random.uniform(-0.9, 0.9), **keys)


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_solved_designs_keep_the_bound_on_doses(pair):
    for seed, criterion in enumerate("DDAE"):
        result = dd.solve(seeded(pair, seed, criterion=criterion, control={}))
        assert result.status == "optimal"
        assert len(result.design.doses) <= result.dose_bound.doses == BOUNDS[pair]


def test_outside_the_theorems_the_bound_is_caratheodorys():
    bound = dd.solve(case("sigmoid-exponential")).dose_bound
    assert bound.doses == 7 * 8 / 2
    assert "Carathéodory" in bound.reason


def test_theorem_3_4_is_not_claimed_for_equal_ed50s():
    assert "3.4" in dd.solve(trial(emax(20), emax(30))).dose_bound.reason
    assert "3.4" not in dd.solve(trial(emax(20), emax(20))).dose_bound.reason


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_improve_gives_no_less_information_on_few_doses(pair):
    for seed in range(2):
        problem = seeded(pair, seed, control={})
        design = random_design(problem, np.random.default_rng(seed), 9)
        better = dd.improve(problem, design).design
        before, after = (oracle.information(problem, each) for each in (design, better))
        scale = np.outer(*[before.diagonal() ** -0.5] * 2)
        gain = np.linalg.eigvalsh((after - before) * scale)
        assert gain[0] > -1e-12
        assert gain[-1] > 1e-9
        assert len(better.doses) <= BOUNDS[pair]
        assert dd.improve(problem, better).design == better


def test_improve_gives_the_lobatto_rule():
    design = dd.improve(case("hypertension-no-control"), UNIFORM).design
    assert design.doses == pytest.approx([0, 0.064892, 0.307703, 0.693050, 1], abs=1e-6)
    assert design.weights == pytest.approx(
        [0.150351, 0.172428, 0.241863, 0.277750, 0.157609], abs=1e-6
    )


def test_improve_says_when_the_curves_are_outside_the_theory():
    result = dd.improve(trial(curve("exponential", e0=0, e1=1, delta=1), high=1), UNIFORM)
    assert result.status == "unsupported"
    assert "outside the theory" in result.message


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_closed_forms_agree_with_a_search(pair):
    sizes = [len(rational(model, 1).parameters) for model in pair]
    for seed in range(2):
        problem = seeded(pair, seed, control={} if seed else None)
        result = dd.minimal(problem)
        assert (result.solver == "closed form") == (sizes[0] == sizes[1])
        assert len(result.design.doses) == max(sizes)
        searched = dd.solve(
            problem.replace(doses={"range": problem.doses.range, "at_most": max(sizes)}), "pso"
        )
        assert result.value == pytest.approx(searched.value, rel=1e-6)


def test_a_dose_that_must_sit_in_a_dip_of_the_sensitivity_is_found():
    step = curve("logistic", e0=0, emax=1, ed50=60, delta=8)
    hump = curve("beta", e0=0, emax=1, delta1=2, delta2=1, scale=180)
    problem = trial(step, hump, correlation=0.5, doses={"range": (0, 150), "at_most": 4})
    result = dd.solve(problem)

    def loss(doses):
        return -np.log(oracle.value(problem, dd.Design(doses, [0.25] * 4), 0))

    best = optimize.differential_evolution(loss, [(0, 40), (41, 65), (66, 110), (111, 150)], seed=0)
    assert result.value >= np.exp(-best.fun) * (1 - 1e-9)
    assert result.evaluations < 2500 + 3 * 24 * 20  # The screening, and quadratic convergence.


def test_too_few_doses_beside_a_required_one_are_named():
    problem = trial(
        rational("michaelis-menten", 25),
        doses={"range": (0, 150), "at_most": 2},
        allocation={"limits": [{"arm": 0, "min": 0.2}]},
    )
    assert "raise doses.at_most" in dd.solve(problem).message


def test_at_most_on_levels_is_the_best_of_all_subsets():
    levels = [0, 0.05, 0.2, 0.4, 0.6, 0.8, 1]
    problem = case("hypertension-no-control")
    # With as many doses as each curve has parameters, equal shares are best (Theorem 3.5).
    best = max(
        oracle.value(problem, dd.Design(doses, [1 / 3] * 3), 0)
        for doses in itertools.combinations(levels, 3)
    )
    result = dd.solve(problem.replace(doses={"levels": levels, "at_most": 3}))
    assert result.value == pytest.approx(best)
    assert result.certificate.efficiency_bound < result.efficiency < 1
    assert "unrestricted" in result.certificate.scope


@pytest.mark.parametrize("p", [0.3, 0, -1, -3, -np.inf])
def test_the_joint_solution_agrees_with_proposition_4_1(p):
    criterion = "E" if p == -np.inf else {"name": "phi", "p": p}
    problem = trial(
        parabola(0.1),
        emax(1.2, 0.4),
        high=7,
        correlation=0.5,
        criterion=criterion,
        control={"sd": {"toxicity": 1}},
    )
    joint, alone = dd.solve(problem).design, dd.solve(problem.replace(control=None)).design
    assert joint.control == pytest.approx(dd.control_share(problem, alone), rel=1e-5)
    assert np.divide(joint.weights, 1 - joint.control) == pytest.approx(alone.weights, abs=1e-4)


def test_the_controls_d_optimal_share_counts_parameters():
    assert dd.control_share(
        trial(emax(), line(), control={}), dd.Design([0, 9, 99], [1 / 3] * 3)
    ) == pytest.approx(2 / 7)


@pytest.mark.parametrize(
    ("name", "design", "efficiency"),
    [
        ("hypertension", dd.Design([0, 0.18, 0.49, 1], [0.09, 0.16, 0.16, 0.09], 0.5), 0.802),
        ("emax-mm-D-rho0.5", dd.Design([0, 23.84, 150], [0.16, 0.31, 0.31], 0.22), 0.988),
    ],
    ids=["table 1", "table 2"],
)
def test_the_papers_printed_shares_are_not_optimal(name, design, efficiency):
    assert dd.verify(case(name), design).efficiency == pytest.approx(efficiency, abs=5e-4)


def test_one_command_regenerates_the_paper(tmp_path):
    root = Path(__file__).parent.parent.parent
    subprocess.run(
        [sys.executable, root / "examples" / "paper.py", tmp_path], check=True, capture_output=True
    )
    tables, page = (
        path.read_text("utf-8") for path in (tmp_path / "tables.md", root / "docs" / "paper.md")
    )
    recomputed = (
        ".2349 .1401 0.9865 0.9899 0.9458 0.857 0.869 0.9598 0.9313 0.7685 0.9697 0.9480 0.8208 "
        "0.8668 0.7696 0.3142"
    )
    assert [
        figure for figure in recomputed.split() if figure not in tables or figure not in page
    ] == []
    assert len(list(tmp_path.glob("figure-*.png"))) == 8


def test_a_minimal_design_for_a_target_dose_still_estimates_every_parameter():
    hill = curve("sigmoid-emax", e0=0, emax=1, ed50=30, hill=3)
    result = dd.minimal(
        trial(hill, high=100, criterion={"name": "target-dose", "delta": 0.4}), patients=100
    )
    assert np.count_nonzero(result.design.weights) == 4
    assert None not in result.patients.standard_errors.values()
    assert result.efficiency > 0.9


@pytest.mark.parametrize(
    "outcomes",
    [
        [dd.Outcome(model="emax", parameters={"e0": 0, "emax": 1, "ed50": 20}, sd=1, known=["e0"])],
        [rational("michaelis-menten", 20)],
        [
            dd.Outcome(model="linear", parameters={"e0": 0, "slope": 1}, sd=1, known=["e0"]),
            rational("michaelis-menten", 20),
        ],
    ],
)
def test_improve_takes_the_patients_off_a_dose_that_tells_nothing(outcomes):
    problem, design = trial(*outcomes, high=100), dd.Design([0, 50, 100], [1 / 3] * 3)
    better = dd.improve(problem, design).design
    assert oracle.information(problem, better) == pytest.approx(
        1.5 * oracle.information(problem, design)
    )
