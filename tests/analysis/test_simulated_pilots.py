import numpy as np
import pytest
from scipy import optimize, stats

import dosedesign as dd
import oracle
from trials import curve, emax, line, parabola, trial

TRUTH = trial(
    emax(0.2, 0.15),
    parabola(0.3),
    high=1,
    correlation=0.6,
    control={"mean": {"efficacy": 0.7, "toxicity": 0.1}},
)
DESIGN = dd.Design([0, 0.1, 0.3, 0.6, 1], [0.16] * 5, 0.2)


def columns(data):
    return {
        "dose": list(data.doses),
        **{name: list(values) for name, values in data.outcomes.items()},
    }


def test_simulated_data_have_the_stated_means_and_covariance():
    data = dd.simulate(TRUTH, dd.Design([0.2], [0.5], 0.5), 40_000, seed=3)
    values = np.array(list(data.outcomes.values()))
    assert data.doses == (0.2,) * 20_000 + ("control",) * 20_000
    assert values[:, :20_000].mean(axis=1) == pytest.approx([0.5, 0.16], abs=0.01)
    assert values[:, 20_000:].mean(axis=1) == pytest.approx([0.7, 0.1], abs=0.01)
    assert np.cov(values[:, :20_000]) == pytest.approx(
        oracle.covariance([0.15, 0.3], 0.6), rel=0.05
    )


def test_a_simulation_repeats_by_seed():
    first, again, other = (dd.simulate(TRUTH, DESIGN, 25, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_the_fit_is_the_maximum_of_the_likelihood_with_missing_values():
    data = columns(dd.simulate(TRUTH, DESIGN, 150, seed=1))
    data["efficacy"][::7] = [None] * 22
    data["toxicity"][3::7] = [np.nan] * 21
    doses = np.array(data["dose"][:120])
    values = np.array([data["efficacy"][:120], data["toxicity"][:120]], dtype=float).T

    def loss(x):
        errors = (
            values
            - np.array(
                [oracle.MEANS["emax"](doses, *x[:3]), oracle.MEANS["quadratic"](doses, *x[3:6])]
            ).T
        )
        both = ~np.isnan(errors).any(axis=1)
        sds = np.exp(x[6:8])
        joint = (
            stats.multivariate_normal(cov=oracle.covariance(sds, np.tanh(x[8])))
            .logpdf(errors[both])
            .sum()
        )
        return -joint - np.nansum(stats.norm(scale=sds).logpdf(errors[~both]))

    best = optimize.minimize(loss, [0, 1, 0.2, 0, 1, -1, -2, -1, 0.6]).x
    fit = dd.fit(TRUTH, data)
    assert (fit.converged, fit.patients) == (True, 150)
    assert list(fit.parameters.values())[:6] == pytest.approx(best[:6], abs=1e-4)
    assert [*fit.sd.values(), fit.correlation[0][1]] == pytest.approx(
        [*np.exp(best[6:8]), np.tanh(best[8])], abs=1e-4
    )


def test_control_rows_give_the_controls_mean_and_spread():
    data = dd.simulate(TRUTH, DESIGN, 100)
    fit, own = dd.fit(TRUTH, data), np.array(data.outcomes["toxicity"][80:])
    assert fit.problem.control.mean["toxicity"] == pytest.approx(own.mean())
    assert fit.control_sd["toxicity"] == pytest.approx(own.std())
    assert fit.standard_errors["control.toxicity"] == pytest.approx(stats.sem(own))
    dd.save(fit.problem, "fitted.toml")
    assert dd.solve(dd.load("fitted.toml")).status == "optimal"


@pytest.mark.parametrize(
    "guess",
    [
        curve("sigmoid-emax", 50, e0=-9, emax=0, ed50=1e5, hill=0.01),
        dd.Outcome(
            formula="e0 + emax * dose^hill / (ed50^hill + dose^hill)",
            parameters={"e0": 1, "emax": 1, "ed50": 1e4, "hill": 1},
            sd=1,
        ),
    ],
    ids=["model", "formula"],
)
def test_the_fit_needs_no_good_starting_values(guess):
    truth = curve("sigmoid-emax", 0.1, e0=0, emax=1, ed50=40, hill=4)
    data = dd.simulate(trial(truth), dd.Design([0, 20, 35, 50, 80, 150], [1 / 6] * 6), 90)
    expected, _ = optimize.curve_fit(
        lambda d, *x: oracle.MEANS["sigmoid-emax"](d, *x).real,
        np.array(data.doses),
        data.outcomes["efficacy"],
        [0.01, 1, 40, 4],
    )
    assert list(dd.fit(trial(guess), data).parameters.values()) == pytest.approx(
        expected, rel=1e-4, abs=1e-6
    )


def test_a_straight_line_drives_the_ed50_to_its_bound():
    doses = np.repeat([0, 50, 100, 150], 2)
    fit = dd.fit(
        trial(emax()), {"dose": doses, "efficacy": (doses / 100) ** 1.2 + np.tile([-0.1, 0.1], 4)}
    )
    assert fit.on_bound == ("efficacy.ed50",)
    assert "bound" in fit.notes[0]


def test_a_redundant_parameter_is_reported_as_not_converged():
    outcome = dd.Outcome(formula="a + b * c * dose", parameters={"a": 0, "b": 1, "c": 1}, sd=1)
    fit = dd.fit(
        trial(outcome), dd.simulate(trial(outcome), dd.Design([0, 50, 150], [1 / 3] * 3), 30)
    )
    assert not fit.converged
    assert "cannot separate efficacy.b, efficacy.c" in fit.notes[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"dose": [0, 0, 9, 9, 9], "efficacy": [1, 2, 3, 4, 5]}, "at 2 doses are too few"),
        ({"dose": [0, 0, 9, 9, 50, 50], "efficacy": [1] * 6}, "fitted exactly"),
        ({"dose": [0], "eficacy": [1]}, "unknown column 'efficacy'"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused(data, message):
    with pytest.raises(dd.InputError, match=message):
        dd.fit(trial(emax()), data)


def test_the_spread_over_many_trials_is_the_predicted_one():
    study = dd.simulate(TRUTH, DESIGN, 1000, trials=100)
    predicted = np.sqrt(oracle.variance(TRUTH, DESIGN).diagonal() / 1000)
    assert study.failed == 0
    assert [each.predicted_sd for each in study.parameters.values()] == pytest.approx(predicted)
    # The sd of 100 estimates has a relative standard error of 7%.
    assert [each.observed_sd for each in study.parameters.values()] == pytest.approx(
        predicted, rel=0.25
    )


def test_fits_that_end_on_a_bound_are_counted():
    study = dd.simulate(trial(emax(sd=5)), dd.Design([0, 20, 150], [1 / 3] * 3), 9, trials=10)
    assert study.on_bound > study.failed == 0


def test_simulating_a_control_needs_its_mean():
    with pytest.raises(dd.InputError, match=r"control\.mean"):
        dd.simulate(TRUTH.replace(control={}), DESIGN, 50)


def test_doses_may_be_text_as_in_a_data_frame_with_a_control():
    problem = dd.load("pilot")
    data = dd.simulate(problem, dd.Design([0, 0.2, 0.5, 1], [0.2] * 4, 0.2), 200)
    columns = {"dose": list(map(str, data.doses)), **data.outcomes}
    assert dd.fit(problem, columns).parameters == dd.fit(problem, data).parameters


def test_rows_that_may_be_group_means_are_pointed_out():
    with pytest.warns(dd.DoseDesignWarning, match="one patient"):
        dd.fit(trial(line()), {"dose": [0, 1, 2, 3], "efficacy": [0.1, 0.9, 2.2, 2.9]})
