"""The `hard` suites: each group is a known way to break a design algorithm."""

from collections.abc import Iterator
from typing import Any

from dosedesign.trial.problem.problem import Problem

Named = Iterator[tuple[str, Problem]]


def hard_problems() -> dict[str, Problem]:
    groups = (_bad_scaling, _narrow_peaks, _singular, _tied, _many_scenarios)
    return {name: problem for group in groups for name, problem in group()}


def harder_problems() -> dict[str, Problem]:
    """What version 2 adds."""
    return {name: problem for group in (_families, _limits, _pieces) for name, problem in group()}


def _curve(model: str, sd: float = 1, **parameters: float) -> dict[str, Any]:
    return {"model": model, "parameters": parameters, "sd": sd}


def _emax(ed50: float, emax: float = 1, sd: float = 1) -> dict[str, Any]:
    return _curve("emax", sd, e0=0, emax=emax, ed50=ed50)


def _trial(high: float, criterion: Any, *curves: dict[str, Any], **keys: Any) -> Problem:
    outcomes = dict(zip(("efficacy", "toxicity", "biomarker"), curves, strict=False))
    return Problem(
        **{"doses": {"range": (0, high)}, "outcomes": outcomes, "criterion": criterion, **keys}
    )


_LINE = _curve("linear", e0=0, slope=1)
_PARABOLA = _curve("quadratic", e0=0, b1=1, b2=-1)


def _bad_scaling() -> Named:
    for criterion in "DAE":
        for unit, high, ed50 in (("molar", 1e-6, 1.5e-7), ("microgram", 1.5e5, 2.5e4)):
            curves = _emax(ed50, 0.466, 0.2), _curve("quadratic", 20, e0=0, b1=1, b2=1)
            yield (
                f"scaling-{unit}-{criterion}",
                _trial(high, criterion, *curves, correlation=0.5, control={}),
            )
        yield (
            f"scaling-correlation-{criterion}",
            _trial(7, criterion, _PARABOLA, _emax(1.2), correlation=0.999),
        )
        yield (
            f"scaling-narrow-range-{criterion}",
            _trial(101, criterion, _PARABOLA, _emax(50), doses={"range": (100, 101)}),
        )


def _narrow_peaks() -> Named:
    for criterion in "DA":
        yield (
            f"peak-small-ed50-{criterion}",
            _trial(1000, criterion, _emax(0.001), _LINE, correlation=0.3),
        )
        steep = _curve("sigmoid-emax", e0=0, emax=1, ed50=37, hill=60)
        yield (
            f"peak-steep-hill-{criterion}",
            _trial(100, criterion, steep, _emax(10), correlation=0.6),
        )
        step = _curve("logistic", e0=0, emax=1, ed50=61.3, delta=0.01)
        yield f"peak-step-{criterion}", _trial(100, criterion, step, control={})
        flat = _curve("sigmoid-emax", e0=0, emax=1, ed50=10, hill=0.25)
        yield f"peak-flat-hill-{criterion}", _trial(100, criterion, flat)


def _singular() -> Named:
    def target(**keys: Any) -> dict[str, Any]:
        return {"name": "target-dose", "outcome": "efficacy", **keys}

    def subset(name: str, *labels: str) -> dict[str, Any]:
        return {"name": name, "estimate": labels}

    pair = (_emax(25, 0.5), _emax(60))
    sigmoid = _curve("sigmoid-emax", e0=0, emax=1, ed50=40, hill=4)
    yield "singular-target", _trial(150, target(delta=0.2), pair[0])
    yield "singular-target-sigmoid", _trial(150, target(delta=0.6), sigmoid, _LINE, correlation=0.7)
    yield (
        "singular-match",
        _trial(
            150,
            target(match="control"),
            *pair,
            correlation=0.5,
            control={"mean": {"efficacy": 0.3}},
        ),
    )
    yield (
        "singular-baselines",
        _trial(150, subset("A", "efficacy.e0", "toxicity.e0"), *pair, correlation=0.5),
    )
    yield (
        "singular-baselines-E",
        _trial(150, subset("E", "efficacy.e0", "control.efficacy"), *pair, control={}),
    )
    yield (
        "singular-slope",
        _trial(1, subset("D", "efficacy.b1"), _PARABOLA, doses={"range": (-1, 3)}),
    )
    yield (
        "singular-one-curve",
        _trial(150, subset("D", "efficacy.e0", "efficacy.slope"), _LINE, sigmoid, correlation=0.8),
    )
    yield (
        "singular-positive-p",
        _trial(150, {"name": "phi", "p": 0.9}, *pair, correlation=0.5, control={}),
    )


def _tied() -> Named:
    yield "tied-lines", _trial(2, "E", _LINE, _LINE)
    yield "tied-three-lines", _trial(2, "E", _LINE, _LINE, _LINE, control={})
    yield "tied-wide-parabola", _trial(3, "E", _PARABOLA, doses={"range": (-3, 3)})
    yield "tied-wide-line", _trial(5, "E", _LINE, doses={"range": (-5, 5)})
    yield "tied-equal-curves", _trial(1, "E", _emax(0.2), _emax(0.2), control={})
    yield (
        "tied-nearly",
        _trial(7, {"name": "phi", "p": -200}, _PARABOLA, _emax(1.2), correlation=0.5, control={}),
    )


def _many_scenarios() -> Named:
    first = {"efficacy.ed50": {"lognormal": (3, 1)}}
    second = {"toxicity.ed50": {"uniform": (20, 120)}}
    wide = {"efficacy.ed50": {"uniform": (1, 100)}}
    for name, criterion, uncertainty in (
        ("average-900", "D", {"priors": first | second, "points": 30}),
        ("average-A", "A", {"priors": first | second, "points": 10}),
        (
            "average-target",
            {"name": "target-dose", "outcome": "efficacy", "fraction": 0.5},
            {"priors": first},
        ),
        ("maximin-25", "D", {"priors": wide, "points": 25, "combine": "maximin"}),
        ("maximin-grid", "D", {"priors": wide | second, "points": 7, "combine": "maximin"}),
        ("maximin-E", "E", {"priors": wide, "points": 5, "combine": "maximin"}),
    ):
        keys = {"correlation": 0.5, "control": {}, "uncertainty": uncertainty}
        yield f"scenarios-{name}", _trial(150, criterion, _emax(25), _emax(50), **keys)


def _outcome(family: str, model: str, keys: Any = (), **parameters: float) -> dict[str, Any]:
    return {"family": family, "model": model, "parameters": parameters, **dict(keys)}


_RESPONSE = _outcome("binary", "emax", e0=-2.2, emax=3, ed50=20)
_TOXICITY = _outcome("binary", "linear", e0=-3.5, slope=0.04)


def _families() -> Named:
    for link in ("logit", "probit", "cloglog"):
        steep = _outcome("binary", "linear", {"link": link}, e0=-370, slope=1)
        yield f"family-steep-{link}", _trial(1000, "D", steep)
    yield "family-rare", _trial(100, "A", _outcome("binary", "emax", e0=-12, emax=6, ed50=15))
    counts = _outcome("poisson", "sigmoid-emax", e0=-6, emax=14, ed50=40, hill=3)
    yield "family-wide-counts", _trial(100, "D", counts)
    censored = _outcome("time-to-event", "emax", {"follow_up": 0.01}, e0=0, emax=-4, ed50=10)
    yield "family-censored", _trial(100, "E", censored)
    yield "family-latent", _trial(100, "D", _RESPONSE, _TOXICITY, correlation=0.95)
    utility = {"name": "target-dose", "utility": "efficacy * (1 - toxicity)"}
    joint = {"name": "continuation-ratio", "first": "toxicity"}
    yield "family-best-dose", _trial(100, utility, _RESPONSE, _TOXICITY, joint=joint)


def _limits() -> Named:
    target = {"name": "target-dose", "outcome": "toxicity", "level": 0.3}
    both = [{"of": "toxicity", "max": 0.1}, {"of": "efficacy", "min": 0.4}]
    for name, criterion, averages in (
        ("tight", "D", [{"of": "toxicity", "max": 0.031}]),
        ("opposed", "D", both),
        ("E", "E", [{"of": "dose", "max": 10}]),
        ("target", target, [{"of": "toxicity", "max": 0.12}]),
    ):
        allocation = {"averages": averages}
        yield f"limit-{name}", _trial(100, criterion, _RESPONSE, _TOXICITY, allocation=allocation)


def _pieces() -> Named:
    sigmoid = _curve("sigmoid-emax", e0=0, emax=1, ed50=37, hill=8)
    yield "pieces-G-steep", _trial(100, "G", sigmoid)
    yield "pieces-G-binary", _trial(100, "G", _RESPONSE, _TOXICITY)
    yield "pieces-MV-tied", _trial(2, "MV", _LINE, _LINE, control={})
    yield "pieces-MV-parabola", _trial(3, "MV", _PARABOLA, doses={"range": (-1.5, 1.5)})
