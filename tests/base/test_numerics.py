"""The numerical methods, each by itself against a reference."""

import numpy as np
import pytest
from scipy import integrate, stats

from dosedesign.base.numerics.differences import Differences
from dosedesign.base.numerics.interpolation import Interpolant, Remembered
from dosedesign.base.numerics.lattice import descend, lattice, lowest_among_neighbours
from dosedesign.base.numerics.peaks import peaks
from dosedesign.base.numerics.quadrature import normal_rule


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
