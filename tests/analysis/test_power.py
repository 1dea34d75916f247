"""A plan's power is what the analysis delivers, and its saving comes with its price."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import dosedesign as dd
from seeded_plans import plan
from trials import case, emax, in_process, line, trial

TWO = dd.Design([0, 150], [0.5, 0.5])
FLAT = {"outcomes": {"efficacy": {"max_effect": 0}}}


def planned(name):
    return case(f"planning/{name}")


def text_of(page):
    return " ".join(re.sub(r"<(style|svg).*?</\1>|<[^>]+>", " ", page, flags=re.DOTALL).split())


def t_power(shift, freedom):
    return stats.nct.sf(stats.t.isf(0.025, freedom), freedom, shift)


@pytest.mark.parametrize("seed", [0, 2, 14, 18, 30, 31, 55, 62, 66, 73, 84, 90])
def test_the_stated_power_is_what_the_analysis_delivers(seed):
    seeded, trials = plan(seed), 500 if seed % 5 in (2, 4) else 2000
    stated = seeded.stated().power
    error = (stated * (1 - stated) / trials) ** 0.5
    assert seeded.delivered(trials, seed) == pytest.approx(stated, abs=0.02 + 2 * error)


@pytest.mark.parametrize("seed", [2, 18, 30, 31, 84])
def test_a_stack_of_trials_is_tested_as_analyse_tests_each(seed):
    seeded = plan(seed)
    doses, values = seeded.drawn(4, np.random.default_rng(0))
    alone = [dd.analyse(seeded.problem, {"dose": doses, "y": y}, resamples=0) for y in values]
    assert [each.test.rejected for each in alone] == list(seeded.rejections(doses, values))


def test_the_power_of_two_binary_arms_is_the_sum_over_all_their_tables():
    outcome = {"model": "linear", "family": "binary", "placebo": 0.03, "max_effect": 0.3}
    events = np.array(np.meshgrid(np.arange(26), np.arange(26)), dtype=float)
    half = 0.5 * ((events == 0) | (events == 25)).any(axis=0)
    cells = np.array([events + half, 25 - events + half])
    statistics = (
        np.diff(np.log(cells[0] / cells[1]), axis=0)[0] / (1 / cells).sum(axis=(0, 1)) ** 0.5
    )
    chances = stats.binom.pmf(events[0], 25, 0.03) * stats.binom.pmf(events[1], 25, 0.33)
    [found] = dd.power(trial(outcome), TWO, 50).scenarios
    assert found.power == pytest.approx(chances[statistics > 1.959964].sum(), abs=0.004)
    assert abs(found.large_sample_power - found.power) > 0.05


COIN = """
from dosedesign.plugin import Family

class Coin(Family):
    name = "coin"

    def probabilities(self, curve):
        return [1 - self.mean(curve), self.mean(curve)]
"""


def test_a_plugins_family_is_simulated_patient_by_patient(own_registry):
    Path("coin.py").write_text(COIN)
    dd.load_plugin("coin.py")
    outcome = {"model": "linear", "placebo": 0.03, "max_effect": 0.3}
    ours, theirs = (dd.power(trial(outcome | {"family": f}), TWO, 50) for f in ("coin", "binary"))
    assert ours.min_power == pytest.approx(theirs.min_power, abs=0.03)
    assert "2,500 simulated trials" in " ".join(ours.notes)


@pytest.mark.parametrize("name", ["rare", "low", "enrolled"])
def test_the_trials_of_a_sized_plan_have_its_power(name):
    problem = planned(name)
    found = dd.size(problem, power=0.9)
    run = dd.simulate(problem, found.design, found.patients, trials=1000, analyse=True)
    assert 0.9 <= found.power < 0.92
    assert min(each.power for each in run.scenarios or [run]) == pytest.approx(
        found.power, abs=0.03
    )
    assert (found.large_sample_power is None) == (name == "enrolled")


def test_truths_are_no_candidates_and_do_not_shape_the_design():
    """DoseFinding's powMCT gives 0.667 for the exponential curve."""
    stated, design = planned("weight-0"), dd.Design([0, 5, 15, 40, 80], [0.2] * 5)
    assert "'late, not a candidate' has weight 0" in " ".join(dd.power(stated, design, 350).notes)
    *candidates, late = stated.uncertainty.scenarios
    truths = [{"outcomes": late.outcomes}, {"outcomes": {"y": {"max_effect": 0}}}]
    problem = stated.replace(uncertainty={"scenarios": candidates, "truths": truths})
    found = dd.power(problem, design, 350)
    assert [each.power for each in found.scenarios] == pytest.approx([0.667, 0.025], abs=1e-3)
    assert (found.candidates, found.min_power) == (("early", "middle"), found.scenarios[0].power)
    assert dd.solve(problem).design == dd.solve(stated).design
    assert dd.size(problem, design, power=found.min_power).patients in (349, 350)


def test_truths_stay_what_they_were_in_a_file_and_after_a_fit():
    outcome = {"model": "emax", "parameters": {"ed50": 9}, "placebo": 1, "max_effect": 2, "sd": 1}
    toxicity = {"model": "emax", "parameters": {"e0": 0, "emax": 1, "ed50": "efficacy.ed50"}}
    truths = [FLAT, {"outcomes": {"efficacy": {"parameters": {"ed50": 60}}}}]
    problem = trial(outcome, toxicity | {"sd": 1}, uncertainty={"truths": truths})
    dd.save(problem, "problem.toml")
    assert dd.load("problem.toml") == problem
    with pytest.warns(dd.DoseDesignWarning, match="the truths need 'trials'"):
        data = dd.simulate(problem, dd.Design([0, 9, 150], [1 / 3] * 3), 90)
    fitted = dd.fit(problem, data).problem
    means = [each.scenario.mean("efficacy", np.array([0, 60, 150.0])) for each in fitted.truths]
    assert np.ravel(means) == pytest.approx([1, 1, 1, 1, 2.4, 3])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"uncertainty": {"truths": [FLAT]}}, "are all flat"),
        ({"uncertainty": {"scenarios": [FLAT]}}, "must not be 0"),
        (
            {
                "uncertainty": {
                    "truths": [{"outcomes": {"efficacy": {"max_effect": 0, "model": "linear"}}}]
                }
            },
            r"truths\[0\].outcomes.efficacy.model: has no use",
        ),
        ({"allocation": {"dropout": 15}}, "such as 0.15"),
    ],
)
def test_a_plan_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(dd.InputError, match=message):
        dd.size(trial(emax(), **keys), power=0.8)


def test_a_saving_comes_after_its_price():
    """By the t test's formula for the one contrast, under a line that rises by 0.45."""
    problem = planned("no-top-dose")
    found = dd.size(problem, power=0.9)

    def under_a_line(arms):
        doses, counts = np.array(arms.doses), np.array(arms.counts)
        shape = doses / (30 + doses) - np.average(doses / (30 + doses), weights=counts)
        shift = counts * shape @ (0.45 * doses / 200) / np.sqrt(counts @ shape**2)
        return t_power(shift, arms.patients - len(doses))

    straight = found.test.shapes[0]
    expected = under_a_line(found), under_a_line(found.equal)
    assert (straight.power, straight.equal_power) == pytest.approx(expected, abs=1e-3)
    for text in (str(found), text_of(dd.html_report(problem, found))):
        assert text.index("straight line") < text.index("saves 20")
        assert "op dose, 200, is untested" in text


def test_size_says_what_the_doses_lack_and_gives_the_cheaper_plan():
    notes = " ".join(dd.size(planned("two-doses"), power=0.9).notes)
    assert "cannot fit the whole curve" in notes
    assert "only one active dose" in notes
    problem = planned("counts")
    found = dd.size(problem, power=0.8)
    assert found.allocated_for == "precision by the criteria D and target-dose"
    assert found.equal.patients == found.equal_patients < found.patients
    assert dd.power(problem, found.equal.design, found.equal_patients).min_power >= 0.8


def test_no_gain_in_precision_is_claimed_for_a_trial_that_is_too_small():
    problem = planned("small")
    text = text_of(dd.html_report(problem, dd.solve(problem)))
    assert "no gain in precision over equal arms is claimed" in text
    assert "would need" not in text
    assert dd.size(problem, standard_error={"orr.e0": 11}).saved is None


def test_a_design_that_breaks_a_rule_is_judged_and_the_rule_is_named():
    problem = trial(line(sd=200), allocation={"averages": [{"of": "dose", "max": 50}], "least": 40})
    for found in (dd.power(problem, TWO, 60), dd.simulate(problem, TWO, 60, trials=2)):
        [note] = [each for each in found.notes if each.startswith("this design breaks")]
        assert re.search("average dose of at most 50.* 30 patients is below allocation.least", note)
    assert dd.power(problem, TWO, 60).min_power == pytest.approx(
        t_power(0.375 * 60**0.5, 58), abs=1e-3
    )
    assert "this design breaks" in str(dd.size(problem, TWO, power=0.8))
    assert "the equal arms break" in str(dd.size(problem, power=0.8))


def test_a_table_that_is_no_multiple_of_the_block_is_named():
    Path("arms.csv").write_text("dose,patients\n0,75\n24,75\n")
    assert (
        "150 is not a multiple" in in_process("power", planned("block").source, "arms.csv").stderr
    )


def test_dropout_takes_its_share_of_every_arm():
    whole, problem = trial(line(sd=200)), trial(line(sd=200), allocation={"dropout": 0.2})
    assert dd.power(problem, TWO, 100).min_power == pytest.approx(
        t_power(0.375 * 80**0.5, 78), abs=3e-4
    )
    errors = dd.solve(problem, patients=100).patients.standard_errors
    assert errors == pytest.approx(dd.solve(whole, patients=80).patients.standard_errors)
    data = dd.simulate(problem, TWO, 100)
    assert [arm.patients for arm in dd.analyse(problem, data, resamples=0).arms] == [40, 40]
    interims = [
        dd.analyse(each, data, resamples=0, planned={0: count, 150: count}).predictive_power
        for each, count in ((problem, 100), (whole, 80))
    ]
    assert interims[0] == pytest.approx(interims[1])


def test_the_assurance_of_a_normal_prior_has_its_closed_form():
    """With a known sd, the statistic is normal over the prior too."""
    outcome = {"model": "linear", "parameters": {"e0": 0, "slope": 1}, "sd": 300, "known": ["sd"]}
    problem = trial(outcome, uncertainty={"priors": {"efficacy.slope": {"normal": (1, 0.6)}}})
    expected = special.ndtr((2.5 - 1.959964) / np.hypot(1, 2.5 * 0.6))
    assert dd.power(problem, TWO, 100).assurance == pytest.approx(expected, abs=2e-3)
    assert dd.power(trial(outcome), TWO, 100).assurance is None


def test_power_and_size_against_an_assumption():
    dd.save(trial(line(sd=200)), "line.toml")
    Path("arms.csv").write_text("dose,patients\n0,30\n150,30\n")
    words = "line.toml", "arms.csv", "--vary", "efficacy.sd=0:300:3", "--json", "--plot"
    found = json.loads(in_process("power", *words, "power.svg").stdout)
    powers = [each and each["min_power"] for each in found["results"]]
    assert found["values"] == [0, 150, 300]
    assert powers == pytest.approx([None, *t_power(60**0.5 / np.array([2, 4]), 58)], abs=1e-3)
    assert "efficacy.sd = 0 has no answer" in found["notes"][0]
    assert "standard deviation of efficacy" in Path("power.svg").read_text()
    sizes = dd.size(dd.load("line.toml"), power=0.8, vary={"allocation.dropout": [0, 0.5]})
    assert sizes.results[1].patients == pytest.approx(2 * sizes.results[0].patients, abs=2)
    dd.save(sizes, "sizes.json")
    assert dd.load_result("sizes.json") == sizes
    assert dd.plot(dd.load("line.toml"), sizes).axes[0].get_ylabel() == "patients"


def test_a_report_gives_the_dropout_as_stated_everywhere():
    problem = trial(line(sd=200), allocation={"dropout": 0.125, "patients": 96})
    text = " ".join(text_of(dd.html_report(problem, dd.solve(problem))).split())
    assert "dropout of 12.5%" in text
    assert "dropout 12.5%" in text


def test_a_report_opens_with_a_paragraph_for_the_protocol():
    rules = {"dropout": 0.2, "patients": 100}
    problem = trial(line(sd=200), allocation=rules, analysis={"alpha": 0.025})
    text = text_of(dd.html_report(problem, dd.solve(problem)))
    paragraph = text[text.index("For the protocol") : text.index("Allocation")]
    for words in (
        "randomize 100 patients: 50 to placebo and 50 to dose 150",
        "one-sided level of 0.025",
        "a largest effect of 150 over that and a standard deviation of 200",
        "dropout of 20%",
        f"power is then {t_power(0.375 * 80**0.5, 78):.1%}",
    ):
        assert words in paragraph
