"""The numerical methods, each by itself against a reference."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from dosedesign.base.numerics.differences import Differences
from dosedesign.base.numerics.interpolation import Interpolant, Remembered
from dosedesign.base.numerics.lattice import descend, lattice, lowest_among_neighbours
from dosedesign.base.numerics.peaks import peaks
from dosedesign.base.numerics.quadrature import normal_rule
from dosedesign.plugin import first_crossings, highest, slopes


@pytest.mark.parametrize(
    ("function", "places", "heights"),
    [
        (lambda x: np.sin(3 * np.pi * x), [1 / 6, 5 / 6], [1, 1]),
        (lambda x: np.cos(2 * np.pi * x), [0, 1], [1, 1]),
        (lambda x: 2 - np.abs(x - 1 / 3), [1 / 3], [2]),
        (lambda x: np.where(x < 0.4321, x, 0.2 - x), [0.4321], [0.4321]),
        (lambda x: np.sqrt(x) * np.exp(-50 * x), [0.01], [0.1 * np.exp(-0.5)]),
    ],
    ids=["inner", "ends", "kink", "jump", "narrow"],
)
def test_the_search_finds_known_peaks_and_never_understates_them(function, places, heights):
    doses = np.linspace(0, 1, 41)
    found, tops = peaks(function, doses, function(doses), accuracy=1e-10)
    assert found == pytest.approx(places, abs=1e-5)
    assert (tops >= np.array(heights) - 1e-15).all()
    assert tops == pytest.approx(heights, abs=3e-10)


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (-2.5, np.inf), (-1, 0.3)])
@pytest.mark.parametrize("count", [8, 150])
def test_a_gauss_rule_has_the_moments_of_its_normal_law(count, low, high):
    nodes, weights = normal_rule(count, low, high)
    for power in range(1, 5):
        expected = integrate.quad(lambda x, k=power: x**k * stats.norm.pdf(x), low, high)[0]
        expected /= stats.norm.cdf(high) - stats.norm.cdf(low)
        assert weights @ nodes**power / weights.sum() == pytest.approx(expected, abs=1e-6)


def test_differences_step_around_a_kink_and_give_nothing_on_it():
    def varied(doses, knot):
        return np.sin(knot) * doses + np.maximum(doses - knot, 0)

    probes, doses = np.linspace(0, 1, 30), 0.4 + np.array([-0.1, -1e-6, 0, 1e-6, 0.1])
    differences = Differences(varied, 0.4, (0, 1), probes, varied(probes, 0.4))
    expected = np.cos(0.4) * doses - np.array([0, 0, np.nan, 1, 1])
    found = differences(doses, varied(doses, 0.4)).derivative
    assert found == pytest.approx(expected, abs=1e-8, nan_ok=True)


def test_an_interpolant_follows_a_singularity_and_a_kink():
    def rows(doses):
        return np.array([doses**0.6, np.abs(doses - 0.3), np.sin(20 * doses)])

    interpolant = Interpolant(Remembered(rows), [0, 1], np.zeros(3), np.empty(0))
    doses = np.concatenate([np.linspace(0, 1, 999), np.geomspace(1e-9, 1, 99)])
    assert interpolant(doses) == pytest.approx(rows(doses), abs=1e-6)


def test_the_lattice_search_finds_a_minimum_between_its_points():
    def heights(points):
        x, y = points.T
        return np.minimum(np.abs(x - 0.3137) + (y - 0.77) ** 2 - 0.01, (x - 1) ** 2 + y)

    points = lattice(2)
    starts = points[lowest_among_neighbours(points, heights(points))]
    _, lowest = descend(heights, starts, heights(starts), 1, 1e-4, width=1 / 16)
    assert sorted(lowest) == pytest.approx([-0.01, 0], abs=2e-4)


def test_a_stack_of_functions_gets_its_crossings_tops_and_slopes():
    doses, rates = np.linspace(0, 10, 101), np.array([[0.05], [0.3], [1], [3]])

    def humps(x):
        return x * np.exp(-rates * x)

    assert highest(humps, doses) == pytest.approx(np.minimum(1 / rates, 10), rel=1e-10)
    crossings = first_crossings(lambda x: humps(x) - 0.2, doses)
    assert crossings[:3] == pytest.approx(
        -special.lambertw(-0.2 * rates[:3]).real / rates[:3], rel=1e-14
    )
    assert np.isnan(crossings[3])
    at = np.array([[10], [0], [1.5], [0.7]])
    assert slopes(humps, at, doses) == pytest.approx((1 - rates * at) * np.exp(-rates * at))
    second = rates * (rates * at - 2) * np.exp(-rates * at)
    assert slopes(humps, at, doses, order=2) == pytest.approx(second, rel=1e-5, abs=1e-7)


def test_searches_along_the_dose_find_a_jump_a_corner_and_the_higher_of_two_hills():
    doses = np.linspace(0, 1, 41)
    assert first_crossings(lambda x: np.where(x < 0.4321, -1, 1e-9), doses) == pytest.approx(
        0.4321, rel=1e-14
    )

    def tents(x):
        return np.maximum(1 - 9 * abs(x - 0.21), np.array([[0.999], [1.001]]) - 9 * abs(x - 0.7123))

    assert highest(tents, doses)[:, 0] == pytest.approx([0.21, 0.7123], abs=1e-7)
    assert np.isnan(slopes(tents, np.array([[0.21], [0.7123]]), doses, order=2)).all()
