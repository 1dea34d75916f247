import contextlib
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dosedesign as dd
import oracle
from dosedesign.lab.benchmarking.generator import random_problem
from trials import RATIONAL, emax, random_design, rational, trial

seeds = st.integers(0, 10**6)
pairs = st.tuples(st.sampled_from(RATIONAL), st.sampled_from(RATIONAL))
correlations = st.floats(-0.9, 0.99)
few = settings(max_examples=25)


@few
@given(seeds, st.floats(0, 6), st.sampled_from([0, -1]))
def test_the_bound_is_never_above_the_true_efficiency(seed, closeness, p):
    """The oracle values both designs, and bounds how far the solver's is from the optimum."""
    problem = random_problem(seed).replace(
        allocation={}, uncertainty={}, criterion="A" if p else "D"
    )
    problem = problem.replace(doses={"range": (problem.doses.low, problem.doses.high)})
    best, part = dd.solve(problem, tolerance=1e-9).design, 10**-closeness
    noise = random_design(problem, np.random.default_rng(seed))
    weights = [*np.multiply(best.weights, 1 - part), *np.multiply(noise.weights, part)]
    control = noise.control and (1 - part) * best.control + part * noise.control
    design = dd.Design([*best.doses, *noise.doses], weights, control)
    optimum_at_most = oracle.value(problem, best, p) / oracle.bound(problem, best, p)
    true_at_least = oracle.value(problem, design, p) / optimum_at_most
    assert dd.verify(problem, design).certificate.efficiency_bound <= true_at_least * (1 + 1e-9)


@few
@given(pairs, correlations, st.integers(-9, 6), st.integers(-6, 6))
def test_d_optimal_designs_ignore_units_and_the_order_of_outcomes(
    pair, rho, dose_power, outcome_power
):
    def problem(dose_unit, outcome_unit, order):
        curves = (
            rational(pair[0], 0.1 * dose_unit, outcome_unit),
            rational(pair[1], 0.7 * dose_unit),
        )
        return trial(*curves[::order], high=dose_unit, correlation=rho, control={})

    plain, changed = (
        dd.solve(problem(1, 1, 1)).design,
        dd.solve(problem(10.0**dose_power, 10.0**outcome_power, -1)).design,
    )
    assert np.divide(changed.doses, 10.0**dose_power) == pytest.approx(plain.doses, abs=1e-4)
    assert changed.shares == pytest.approx(plain.shares, abs=1e-4)
    assert oracle.bound(problem(1, 1, 1), plain, 0) > 1 - 1e-6


@few
@given(st.integers(20, 3000), st.integers(1, 6), st.floats(0, 0.5), st.floats(0.1, 0.3))
def test_counts_sum_to_n_and_keep_the_limits(blocks, block, least, most):
    limits = [{"arm": 0, "min": least}, {"arm": "control", "max": most}]
    total = blocks * block
    counted = dd.solve(
        trial(emax(), control={}, allocation={"patients": total, "block": block, "limits": limits})
    ).patients
    assert sum(counted.counts) + counted.control == total
    assert all(count % block == 0 for count in (*counted.counts, counted.control))
    assert counted.counts[0] >= least * total - 1e-4
    assert counted.control <= most * total + 1e-4


@few
@given(seeds, st.text(st.characters(codec="utf-8"), max_size=20))
def test_a_problem_and_a_result_read_back_the_same(seed, name):
    problem = random_problem(seed, extreme_units=True).replace(name=name)
    result = replace(dd.solve(problem, patients=200), notes=[name])
    with tempfile.TemporaryDirectory() as folder:
        dd.save(problem, f"{folder}/problem.toml")
        dd.save(result, f"{folder}/result.json")
        assert dd.load(f"{folder}/problem.toml") == problem
        assert dd.load_result(f"{folder}/result.json") == result


formulas = st.recursive(
    st.sampled_from(["dose", "a", "b", "0", "2", "1e300", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds(
            "{}({})".format, st.sampled_from(["exp", "log", "sqrt", "abs", "tan", "-"]), inner
        )
    ),
    max_leaves=8,
)


@settings(max_examples=300)
@given(formulas | st.text("abdose+-*/^().,1e ", max_size=15) | st.text(max_size=10))
def test_a_formula_gives_an_answer_or_our_own_error(text):
    with contextlib.suppress(dd.InputError):
        parameters = {"a": 1.5} | ({"b": 0.5} if " b" in text or "(b" in text else {})
        result = dd.solve(trial(dd.Outcome(formula=text, parameters=parameters, sd=1), high=2))
        assert result.design is not None, result.message


cells = st.sampled_from(
    ["0", "1", "0,5", "0.5", "1,000", "50%", "control", "NA", "", '"', "1e999", "-1", "dose", "\r"]
)
rows = st.lists(
    st.lists(cells | st.text(st.characters(codec="utf-8"), max_size=3), max_size=4), max_size=5
)
tables = st.builds(
    lambda header, rows, mark: "\n".join(mark.join(row) for row in [header, *rows]).encode(),
    st.sampled_from([["dose", "weight"], ["patients", "dose"], ["dose", "efficacy"]]),
    rows,
    st.sampled_from(",;\t "),
)


@settings(max_examples=400)
@given(tables | st.binary(max_size=40))
def test_a_table_gives_an_answer_or_our_own_error(content):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", dd.DoseDesignWarning)
        path = Path(folder, "table.csv")
        path.write_bytes(content)
        with contextlib.suppress(dd.InputError):
            assert dd.load_design(path).shares.sum() == pytest.approx(1)
        with contextlib.suppress(dd.InputError):
            data = dd.load_data(path, trial(emax()))
            assert all(value is None or np.isfinite(value) for value in data.outcomes["efficacy"])
