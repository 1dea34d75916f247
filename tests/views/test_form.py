"""The page's form, without a browser."""

import tomllib

import pytest

import dosedesign as dd
from dosedesign.trial.problem_file import parse_problem
from dosedesign.views.web import answers
from dosedesign.views.web.draft import Draft
from dosedesign.views.web.form import Form
from trials import case, line, trial


def edited(problem, *edits):
    draft = Draft(problem)
    for key, value in edits:
        Form(draft).fields[key].change(value)
    return draft


@pytest.mark.parametrize("name", dd.example().split())
def test_typing_every_field_again_changes_nothing(name):
    draft = Draft(dd.load(name))
    for field in Form(draft).fields.values():
        if "text" in field.kind:
            field.change(field.value)
    assert parse_problem(draft.text) == dd.load(name)


@pytest.mark.parametrize("name", ["emax", "oncology", "five-shapes"])
def test_every_choice_and_button_leads_to_a_valid_problem(name):
    problem, faults = dd.load(name), []
    for key, field in Form(Draft(problem)).fields.items():
        if "text" in field.kind or key.endswith(".link"):
            continue
        for value in field.choices or [not field.value]:
            try:
                parse_problem(edited(problem, (key, value)).text)
            except dd.InputError as error:
                faults.append((key, value, error.key))
    # Only a family that the stated correlation does not suit needs a second step.
    assert [each for each in faults if each[2] != "correlation"] == []


def test_a_new_curve_keeps_the_placebo_mean_and_the_largest_effect():
    draft = edited(dd.load("oncology"), ("outcomes.response.model", "logistic"))
    means = (
        each.nominal.mean("response", each.nominal.doses[[0, -1]])
        for each in (dd.load("oncology"), parse_problem(draft.text))
    )
    assert next(means) == pytest.approx(next(means), abs=1e-3)


def test_parts_that_the_form_lacks_are_kept_and_named():
    problem = case("interim").replace(
        uncertainty={"priors": {"efficacy.ed50": {"uniform": (5, 9)}}}
    )
    draft = edited(problem, ("outcomes.efficacy.sd", "2"))
    assert Form(draft).field_for("allocation.enrolled[2].arm", "") == "allocation.enrolled"
    changed = parse_problem(draft.text)
    assert (changed.allocation, changed.uncertainty) == (problem.allocation, problem.uncertainty)
    assert parse_problem(edited(problem, ("uncertainty.priors", "")).text).certain


def test_a_curve_chosen_beside_a_mistake_still_keeps_the_effect():
    start = "outcomes.efficacy."
    edits = {"parameters.emax": "7", "sd": "", "model": "linear"}
    draft = edited(dd.load("emax"), *((start + key, value) for key, value in edits.items()))
    assert draft.get(("outcomes", "efficacy", "max_effect")) == 7 * 150 / 175


def test_switching_back_and_forth_loses_nothing():
    problem = dd.load("oncology").replace(doses={"levels": [0, 7, 150]})
    edits = ("control", False), ("control", True), ("doses.kind", "range"), ("doses.kind", "levels")
    assert parse_problem(edited(problem, *edits).text) == problem
    draft = edited(dd.load("emax"), ("outcomes.efficacy.family", "binary"))
    assert draft.get(("outcomes", "efficacy", "parameters", "ed50")) == 25


def test_a_formula_brings_its_parameters():
    draft = edited(dd.load("formula"))
    name = next(iter(draft.table["outcomes"]))
    Form(draft).fields[f"outcomes.{name}.formula"].change("top * exp(-1e-2 * dose / k) + pi")
    assert list(tomllib.loads(draft.text)["outcomes"][name]["parameters"]) == ["top", "k"]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("outcomes.efficacy.parameters.ed50", "-3"),
        ("outcomes.efficacy.parameters.ed50", ""),
        ("outcomes.efficacy.parameters.e0", "1,5"),
        ("outcomes.efficacy.sd", "nan"),
        ("doses.levels", ""),
        ("doses.levels", "0, ten"),
        ("doses.levels", "0, 25, 50, 1,000"),
        ("doses.levels", "0,25,50,1,000"),
        ("doses.levels", "0; 2,5; 10; 150"),
        ("allocation.patients", "9999999999"),
        ("uncertainty.scenarios.3.outcomes.efficacy.parameters.delta", "0"),
    ],
)
def test_a_mistake_belongs_to_its_field(key, value):
    draft = edited(dd.load("five-shapes"), (key, value))
    with pytest.raises(dd.InputError) as caught:
        parse_problem(draft.text)
    assert Form(draft).field_for(*answers.mistake_of(caught.value)) == key


def test_the_teams_allocation_is_measured_against_the_optimum():
    """Thirds on 0, 1/2 and 1 have a variance of the dose of 1/6, where the ends have 1/4."""
    text = Draft(trial(line(), high=1)).text
    plan = answers.plan(text, answers.Team("0, 0.5, 1", "30 30 30"))
    assert plan.team.result.patients.efficiency == pytest.approx((2 / 3) ** 0.5)
    assert answers.plan(text, answers.Team("0, 1", "30")).team.key == "patients"


def test_an_allocation_that_breaks_a_rule_is_still_judged():
    problem = trial(line(), high=1, allocation={"averages": [{"of": "dose", "max": 0.2}]})
    team = answers.plan(Draft(problem).text, answers.Team("0, 1", "30, 30")).team
    assert "average dose" in team.broken
    assert team.result.patients.efficiency == pytest.approx(1)


def test_parameters_that_a_largest_effect_sets_are_shown_as_derived():
    draft = edited(dd.load("five-shapes"), ("outcomes.efficacy.max_effect", "3"))
    derived = answers.derived(parse_problem(draft.text))
    assert derived["outcomes.efficacy.parameters.emax"] == "3.5"
    assert derived["uncertainty.scenarios.0.outcomes.efficacy.parameters.slope"] == "0.02"
    assert derived.keys() <= Form(draft).fields.keys()
