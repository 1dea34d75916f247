"""Designs for outcomes that are not normal with a constant sd."""

import itertools
import json
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

import dosedesign as dd
from dosedesign.plugin import Family
from random_families import family_problem
from trials import CASES, emax, trial

EXPECTED = json.loads((CASES / "families" / "expected.json").read_text())
"""From the mean squared score over all observations, and a conic solve on a grid."""
DESIGN = dd.Design([0, 0.4, 1], [0.3, 0.3, 0.4])


def case(name):
    return dd.load(CASES / "families" / f"{name}.toml")


def straight(family="binary", e0=-1, slope=2, **keys):
    return dd.Outcome(model="linear", parameters={"e0": e0, "slope": slope}, family=family, **keys)


@pytest.mark.parametrize("name", EXPECTED)
def test_the_default_solver_certifies_the_known_optimum(name):
    result = dd.solve(case(name))
    assert result.status == "optimal"
    assert result.value == pytest.approx(EXPECTED[name]["value"], rel=2e-7)
    assert result.design.doses == pytest.approx(EXPECTED[name]["doses"], rel=2e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        (name, solver)
        for place, name in enumerate(EXPECTED)
        for solver in (("pso", "multiplicative", "owea"), ("sdp", "exchange", "cocktail"))[
            place % 2
        ]
    ],
)
def test_every_rival_comes_near_the_optimum(name, solver):
    assert dd.solve(case(name), solver).value >= 0.999 * EXPECTED[name]["value"]


@pytest.mark.parametrize("seed", range(40))
def test_random_problems_are_certified(seed):
    assert dd.solve(family_problem(seed)).status == "optimal"


@pytest.mark.parametrize(("slope", "high"), [(1, 1e6), (500, 100), (3e-4, 1e9)])
def test_a_steep_curve_on_a_wide_range_gets_the_textbook_logits(slope, high):
    centre = 0.37 * high
    result = dd.solve(trial(straight(e0=-slope * centre, slope=slope), high=high))
    assert result.status == "optimal"
    logits = slope * (np.array(result.design.doses) - centre)
    assert logits == pytest.approx([-1.5434, 1.5434], abs=1e-3)


@pytest.mark.parametrize("solver", ["newton", "sdp"])
def test_an_association_that_no_dose_can_show_costs_nothing(solver):
    steep = [straight(e0=-100 * centre, slope=100, link="probit") for centre in (0.1, 0.9)]
    joined = trial(*steep, high=1, joint={"name": "gumbel", "association": 0.5})
    # The textbook probit design has the scores -1.138 and 1.138, here with a quarter each.
    weight = stats.norm.pdf(1.138) ** 2 / stats.norm.cdf(1.138) / stats.norm.sf(1.138)
    assert dd.solve(joined, solver).value == pytest.approx(weight * 1.138 / 200, rel=1e-5)


def expected_information(density, truth, observations, sizes):
    """Of `DESIGN`: the sum over observations of a density's squared slope over itself."""
    total, steps = 0, 1e-5 * np.eye(len(truth))
    for dose, share in zip(DESIGN.doses, DESIGN.weights, strict=True):
        slopes = [
            (density(observations, dose, *truth + h) - density(observations, dose, *truth - h))
            / 2e-5
            for h in steps
        ]
        rows = np.array(slopes) / np.sqrt(np.maximum(density(observations, dose, *truth), 1e-14))
        total = total + share * (rows * sizes) @ rows.T
    return total


def negative_binomial(y, dose, e0, slope, dispersion):
    return stats.nbinom.pmf(y, 1 / dispersion, 1 / (1 + dispersion * np.exp(e0 + slope * dose)))


def growing_sd(y, dose, e0, slope, sd):
    return stats.norm.pdf(y, e0 + slope * dose, sd * (e0 + slope * dose) ** 0.7)


def orthant(a, b, rho):
    """P(X < a, Y < b) for standard normals, by Plackett's integral over the correlation."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    r = rho * (nodes[:, None] + 1) / 2
    heights = np.exp(-(a * a - 2 * r * a * b + b * b) / (2 - 2 * r * r)) / np.sqrt(1 - r * r)
    return special.ndtr(a) * special.ndtr(b) + weights @ (heights * rho) / (4 * np.pi)


def normal_and_two_binary(y, dose, a0, a1, b0, b1, c0, c1, sd, ab, ac, bc):
    residual, signs = (y[0] - a0 - a1 * dose) / sd, 2 * y[1:] - 1
    first = (special.ndtri(special.expit(b0 + b1 * dose)) + ab * residual) / np.sqrt(1 - ab**2)
    second = (c0 + c1 * dose + ac * residual) / np.sqrt(1 - ac**2)
    rho = (bc - ab * ac) / np.sqrt((1 - ab**2) * (1 - ac**2))
    both = orthant(signs[0] * first, signs[1] * second, rho * signs[0] * signs[1])
    return stats.norm.pdf(residual) / sd * both


def gumbel(y, dose, a0, a1, b0, b1, association):
    p, q = special.expit([a0 + a1 * dose, b0 + b1 * dose])
    both = p * q * (1 + association * (1 - p) * (1 - q))
    return np.array([1 - p - q + both, q - both, p - both, both])


MIXED = trial(
    straight("normal", sd=0.8),
    straight(e0=-2, slope=3),
    straight(e0=0.5, slope=-1, link="probit"),
    high=1,
    correlation=[[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]],
)
GRID = np.arange(-8, 8, 0.05)


@pytest.mark.parametrize(
    ("problem", "density", "truth", "observations", "sizes", "nuisance"),
    [
        (
            trial(straight("negative-binomial", dispersion=0.6), high=1),
            *(negative_binomial, [-1, 2, 0.6], np.arange(200), 1, "efficacy.dispersion"),
        ),
        (
            trial(straight("normal", e0=1, sd=0.3, sd_power=0.7), high=1),
            *(growing_sd, [1, 2, 0.3], GRID, 0.05, "efficacy.sd"),
        ),
        (
            MIXED,
            normal_and_two_binary,
            [-1, 2, -2, 3, 0.5, -1, 0.8, 0.5, -0.3, 0.2],
            *(np.array(list(itertools.product(GRID, (0, 1), (0, 1)))).T, 0.05),
            "correlation.toxicity.marker",
        ),
        (
            trial(straight(), straight(e0=-2), high=1, joint={"name": "gumbel", "association": -1}),
            *(gumbel, [-1, 2, -2, 2, -1], None, 1, "association"),
        ),
    ],
    ids=["negative binomial", "growing sd", "normal and two binary", "gumbel at its end"],
)
def test_information_is_the_mean_squared_score(
    problem, density, truth, observations, sizes, nuisance
):
    variance = np.linalg.inv(expected_information(density, np.array(truth), observations, sizes))
    count = 2 * len(problem.outcomes)
    expected = np.linalg.det(variance[:count, :count]) ** (-1 / count)
    assert dd.verify(problem, DESIGN).value == pytest.approx(expected, rel=1e-6)
    named = dd.verify(problem.replace(criterion={"estimate": [nuisance]}), DESIGN)
    assert named.value == pytest.approx(1 / variance[-1, -1], rel=1e-6)


def test_a_known_sd_is_not_paid_for():
    information = expected_information(growing_sd, np.array([1, 2, 0.3]), GRID, 0.05)[:2, :2]
    problem = trial(straight("normal", e0=1, sd=0.3, sd_power=0.7, known=["sd"]), high=1)
    assert dd.verify(problem, DESIGN).value == pytest.approx(np.linalg.det(information) ** 0.5)


def test_a_prior_averages_the_logs_of_binary_values():
    prior = {"priors": {"efficacy.e0": {"uniform": [-2, 0]}}}
    nodes, weights = np.polynomial.legendre.leggauss(20)
    rows = np.array([np.ones(3), DESIGN.doses])
    p = special.expit(nodes[:, None] - 1 + 2 * rows[1])
    logs = [np.linalg.slogdet(rows * DESIGN.weights * each @ rows.T)[1] for each in p * (1 - p)]
    result = dd.verify(trial(straight(), high=1, uncertainty=prior), DESIGN)
    assert result.value == pytest.approx(np.exp(weights @ logs / 4))


@pytest.mark.parametrize(
    "changes",
    [
        {"uncertainty": {"combine": "maximin", "scenarios": [{}, {"correlation": -0.5}]}},
        {"uncertainty": {"scenarios": [{}, {"outcomes": {"response": {"link": "probit"}}}]}},
        {"uncertainty": {"priors": {"control.response": {"uniform": [0.2, 0.6]}}, "points": 3}},
        {"allocation": {"patients": 60, "block": 4, "enrolled": [{"arm": 50, "patients": 30}]}},
        {"allocation": {"limits": [{"arm": "control", "max": 0.1}, {"arm": 0, "min": 0.3}]}},
    ],
    ids=["maximin", "links", "prior on the control", "enrolled", "limits"],
)
def test_the_other_features_work_with_correlated_binary_outcomes(changes):
    problem = case("two-binary").replace(**changes)
    result = dd.solve(problem)
    assert result.status == "optimal"
    assert problem.breaches(result.design) == []
    assert dd.solve(problem, "sdp").value == pytest.approx(result.value, rel=1e-3)


def test_the_papers_theorems_are_not_claimed_for_other_families():
    problem = case("continuation-ratio")
    assert dd.solve(problem).dose_bound.doses >= len(EXPECTED["continuation-ratio"]["doses"])
    fewest = dd.minimal(problem)
    assert len(fewest.design.doses) == 2
    assert fewest.efficiency < 0.99


@pytest.mark.parametrize("name", ["gumbel", "shared-ed50", "negative-binomial", "migraine"])
def test_a_problem_survives_saving_and_pickling(name):
    dd.save(case(name), "saved.toml")
    assert dd.load("saved.toml") == case(name) == pickle.loads(pickle.dumps(case(name)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: trial(straight(e0=0.1, slope=0.01, link="identity")), "probability is 1.6"),
        (lambda: trial(straight("poisson", 1, -0.01, link="identity")), "must be above 0"),
        (lambda: straight(sd=1), "a binary outcome has none"),
        (lambda: straight("negative-binomial"), "dispersion: is missing"),
        (lambda: straight(link="log"), "unknown binary link"),
        (lambda: trial(straight(), control={}), "control.mean: needs efficacy"),
        (lambda: trial(straight(), control={"mean": {"efficacy": -1}}), "not its link"),
        (lambda: trial(straight(), emax(), joint="gumbel"), "association: is missing"),
        (
            lambda: trial(straight("poisson"), straight(), high=1, correlation=0.3),
            "no joint law here correlates.*latent-normal, for",
        ),
        (lambda: trial(straight(), straight(slope="toxicity.slope")), "refers back"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(dd.InputError, match=message):
        make()


def test_a_probability_that_leaves_its_range_between_levels_is_refused():
    values = {"e0": 0.1, "b1": 3.7, "b2": -3.7}
    hump = dd.Outcome(family="binary", link="identity", model="quadratic", parameters=values)
    with pytest.raises(dd.InputError, match=r"1\.025 at dose 0\.5"):
        trial(hump, doses={"levels": [0, 0.1, 1]})


@dataclass(frozen=True, kw_only=True)
class Leaky(Family):
    name = "leaky"

    def probabilities(self, curve):
        return [0.9 * (1 - self.mean(curve)), self.mean(curve)]


@dataclass(frozen=True, kw_only=True)
class Boastful(Leaky):
    def probabilities(self, curve):
        return [1 - self.mean(curve), self.mean(curve)]

    def information_root(self, curves, estimated):
        return 1.1 * super().information_root(curves, estimated)


@pytest.mark.parametrize(
    ("family", "fault"), [(Leaky, "they sum to"), (Boastful, "correct `information_root`")]
)
def test_check_finds_a_familys_faults(family, fault):
    assert fault in dd.check(family).faults[0].fault


def test_events_are_counted_where_a_probability_rounds_to_1():
    assert 0 < dd.solve(family_problem(120)).averages["efficacy"] < 1
