import pickle
from pathlib import Path

import pytest

import dosedesign as dd
from trials import EXPECTED, case, emax, trial

CLEAN = dd.example("hypertension")


def load(content):
    Path("trial.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return dd.load("trial.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_unicode_in_any_form_reads_the_same(encoding, line_end):
    assert load(CLEAN.replace("\n", line_end).encode(encoding)) == dd.load("hypertension")


@pytest.mark.parametrize(
    ("name", "code_page"),
    [("Efficacité", "cp1252"), ("эффективность", "cp1251"), ("有効性の評価", "cp932")],
)
def test_a_code_page_is_read_and_named(name, code_page):
    text = CLEAN.replace("outcomes.efficacy", f'outcomes."{name}"')
    with pytest.warns(dd.DoseDesignWarning, match=code_page):
        assert load(text.encode(code_page)) == load(text)


def test_names_may_be_spelled_freely():
    loose = CLEAN.replace('"emax"', '"Emax"').replace("ed50", "ED50").replace('"D"', '"d"')
    assert load(loose) == dd.load("hypertension")
    assert (
        dd.Outcome(model="Michaelis_Menten", parameters={"Emax": 1, "ED50": 2}, sd=1).model
        == "michaelis-menten"
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("correlation", "corelation", "corelation: unknown key; did you mean 'correlation'"),
        (
            "range = [0, 1]",
            "range = [0, 1]\ncorrelation = 0.5",
            "doses.correlation: .* move it to the top",
        ),
        (
            "sd = 7.272",
            "sd = 7.272\ncorrelation = 0.5",
            "outcomes.efficacy.correlation: .* move it to the top",
        ),
        (
            'name = "D"',
            'name = "D"\ncorrelation = 0.5',
            "criterion.correlation: .* move it to the top",
        ),
        ("sd = 7.272", "", "outcomes.efficacy.sd: is missing"),
        ("sd = 7.272", "sd = nan", "outcomes.efficacy.sd: must be a finite number"),
        ("sd = 7.272", "sd = -1", "outcomes.efficacy.sd: .* above 0"),
        ("sd = 7.272", "sd = true", "outcomes.efficacy.sd: must be a number"),
        ("sd = 7.272", "sd = 7,272", "decimals with a point"),
        ("sd = 7.272", "sd = 1" + "0" * 400, "must be a finite number"),
        ("[0, 1]", "[0, inf]", r"doses.range\[1\]: must be a finite number"),
        ("[0, 1]", "[1, 0]", "doses.range: must be .lowest, highest."),
        ("range = [0, 1]", "levels = [0, 1]", "doses.levels: too few levels"),
        ("range = [0, 1]", "range = [0, 1]\nat_most = 2", "doses.at_most: .* at least 3"),
        ("0.387", "1", "correlation: .* positive definite"),
        ("0.387", "[[1, 2], [2, 1]]", "correlation: is not positive definite"),
        ("0.387", "[[1, 0.2], [0.3, 1]]", "correlation: must be symmetric"),
        ("ed50 = 0.26", "ed50 = -0.26", "outcomes.efficacy.parameters: .* pole"),
        ("ed50 = 0.26", "ec50 = 0.26", "did you mean 'ed50'"),
        (", ed50 = 0.26", "", "also needs ed50"),
        ('"emax"', '"emx"', "outcomes.efficacy.model: .* did you mean 'emax'"),
        ('"emax"', "\u201cemax\u201d", "typographic quotes"),
        ("outcomes.efficacy", "outcomes.効果", "in quotes"),
        ("outcomes.efficacy", "outcomes.Control", "reserved"),
        ("[control]", "[control]\nsd = { toxcity = 2 }", "control.sd: .* did you mean 'toxicity'"),
        ("[control]", "[allocation]\npatients = 99999999", "allocation.patients: must be at most"),
        ('"emax"', "emax", "put words in quotes"),
        ("sd = 7.272", "sd = .5", "a 0 before the decimal point"),
        (", ed50 = 0.26 }", ",\ned50 = 0.26 }", "on one line"),
        ("[0, 1]", "[0, 0.5, 1]", "doses.range: .* as 'levels'"),
        ("[control]", "[uncertainty.scenarios]", "double brackets"),
        ("[control]", "[allocation]\nlimits = [{ arm = 0, min = 10 }]", "not a percentage"),
        ("[control]", "[uncertainty.priors]\nefficacy.ed50 = { uniform = [1, 2] }", "needs quotes"),
        ("[control]", '[uncertainty.priors]\n"efficacy.sd" = { uniform = [1, 2] }', "in scenarios"),
        ("correlation = 0.387", "format = 2", "format: .* upgrade"),
        ("0.387", "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:24],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(old, new, message):
    with pytest.raises(dd.InputError, match=f"^trial.toml: .*{message}"):
        dd.solve(load(CLEAN.replace(old, new)))


def test_a_correlation_that_fell_under_the_control_is_pointed_out():
    text = CLEAN.replace("correlation = 0.387", "").replace(
        "[control]", "[control]\ncorrelation = 0.3"
    )
    with pytest.warns(dd.DoseDesignWarning, match="the control's alone"):
        problem = load(text)
    dd.save(problem, "saved.toml")
    assert dd.load("saved.toml") == problem


def test_a_lognormal_prior_in_the_parameters_own_unit_is_pointed_out():
    with pytest.warns(dd.DoseDesignWarning, match="of the logarithm"):
        trial(emax(20), uncertainty={"priors": {"efficacy.ed50": {"lognormal": (20, 0.5)}}})


def test_python_gets_the_same_messages():
    with pytest.raises(dd.InputError, match="corelation: unknown key; did you mean 'correlation'"):
        trial(emax(), corelation=0.5)
    with pytest.raises(dd.InputError, match="sd: is missing"):
        dd.Outcome(model="linear", parameters={"e0": 0, "slope": 1})


def test_limits_on_size_are_enforced():
    with pytest.raises(dd.InputError, match="larger than the limit"):
        load(CLEAN + "#" * 5_000_000)
    with pytest.raises(dd.InputError, match="31 outcomes"):
        trial(outcomes={f"y{index}": emax() for index in range(31)})
    with pytest.raises(dd.InputError, match="grid_size: must be at most"):
        dd.solve(trial(emax()), "multiplicative:grid_size=1e12")


def test_a_problem_cannot_be_changed():
    problem = case("hypertension")
    with pytest.raises(AttributeError):
        problem.correlation = 2
    with pytest.raises(TypeError):
        problem.outcomes["efficacy"].parameters["ed50"] = -1


@pytest.mark.parametrize("name", EXPECTED)
def test_a_problem_survives_saving_and_pickling(name):
    dd.save(case(name), "copy.toml")
    assert dd.load("copy.toml") == pickle.loads(pickle.dumps(case(name))) == case(name)


@pytest.mark.parametrize("name", dd.example().split())
def test_every_example_is_solved(name):
    assert dd.solve(dd.load(name)).status == "optimal"
