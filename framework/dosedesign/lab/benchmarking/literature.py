"""Version 1 of the `literature` suite: published problems in one dose or time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from dosedesign.trial.problem.problem import Problem


class Published(NamedTuple):
    name: str
    source: str
    problem: Problem


def published_problems() -> list[Published]:
    groups = (_dose_finding, _kinetics, _generalized, _algorithms, _polynomials)
    return [each for group in groups for each in group()]


def _problem(doses: Any, outcome: dict[str, Any], criterion: Any = "D", **keys: Any) -> Problem:
    spread = {} if "family" in outcome else {"sd": 1}
    doses = {"range": doses} if isinstance(doses, tuple) else {"levels": doses}
    keys["outcomes"] = {"y": outcome | spread}
    return Problem(doses=doses, criterion=criterion, **keys)


def _model(name: str, **parameters: float) -> dict[str, Any]:
    return {"model": name, "parameters": parameters}


def _formula(text: str, **parameters: float) -> dict[str, Any]:
    return {"formula": text, "parameters": parameters}


def _polynomial(degree: int) -> dict[str, Any]:
    terms = ["b0", *(f"b{power} * dose^{power}" for power in range(1, degree + 1))]
    return _formula(" + ".join(terms), **{f"b{power}": 1 for power in range(degree + 1)})


def _dose_finding() -> Iterator[Published]:
    curves = {
        "emax": _model("emax", e0=0, emax=0.467, ed50=25),
        "log-linear": _formula("e0 + b * log(dose + c)", e0=0, b=0.0797, c=1),
        "exponential": _model("exponential", e0=0, e1=0.08265, delta=85),
    }
    source = "Dette, Kiss, Bevanda and Bretz (2010), Biometrika 97, 513-518"
    for name, curve in curves.items():
        yield Published(f"anxiety-{name}-D", source, _problem((0, 150), curve))
    curves["logistic"] = _model("logistic", e0=-0.004, emax=0.404, ed50=50, delta=10.88)
    source = "Dette, Bretz, Pepelyshev and Pinheiro (2008), JASA 103, 1225-1237"
    target = {"name": "target-dose", "outcome": "y", "delta": 0.2}
    for name, curve in curves.items():
        yield Published(f"anxiety-{name}-MED", source, _problem((0, 150), curve, target))


def _kinetics() -> Iterator[Published]:
    source = "Box and Lucas (1959), Biometrika 46, 77-90"
    chain = _formula("a / (a - b) * (exp(-b * dose) - exp(-a * dose))", a=0.7, b=0.2)
    yield Published("consecutive-reactions", source, _problem((0, 20), chain))
    source = "Atkinson, Chaloner, Herzberg and Juritz (1993), Biometrics 49, 325-337"
    curve = _formula("c * (exp(-a * dose) - exp(-b * dose))", a=0.05884, b=4.298, c=21.8)
    yield Published("theophylline-D", source, _problem((0, 48), curve))
    # The gradient of the area under the curve, c / a - c / b.
    area = {"y.a": -6296.69, "y.b": 1.18011, "y.c": 16.7626}
    yield Published("theophylline-area", source, _problem((0, 48), curve, {"combinations": [area]}))


def _generalized() -> Iterator[Published]:
    line = _model("linear", e0=0, slope=1)
    source = "Ford, Torsney and Wu (1992), JRSS B 54, 569-583"
    for link in ("logit", "probit", "cloglog"):
        yield Published(link, source, _problem((-5, 5), line | {"family": "binary", "link": link}))
    source = "Russell, Woods, Lewis and Eccleston (2009), Statistica Sinica 19, 721-730"
    yield Published("poisson", source, _problem((0, 5), line | {"family": "poisson"}))
    source = "Chaloner and Larntz (1989), J. Statist. Plann. Inference 21, 191-208"
    curve = _formula("slope * (dose - centre)", slope=7, centre=0) | {"family": "binary"}
    priors = {"y.centre": {"uniform": (-0.3, 0.3)}, "y.slope": {"uniform": (6, 8)}}
    uncertainty = {"priors": priors, "points": 8}
    yield Published("logit-prior", source, _problem((-1, 1), curve, uncertainty=uncertainty))


def _algorithms() -> Iterator[Published]:
    def grid(size: int) -> list[float]:
        return [3 * index / size for index in range(1, size + 1)]

    decays = _formula("a * exp(-b * dose) + c * exp(-d * dose)", a=1, b=1, c=1, d=2)
    source = "Yu (2011), Statistics and Computing 21, 475-481"
    yield Published("two-decays-500", source, _problem(grid(500), decays))
    yield Published("quartic-200", source, _problem(grid(200), _polynomial(4)))
    source = "Yang, Biedermann and Tang (2013), JASA 108, 1411-1420"
    for name in "DA":
        yield Published(f"two-decays-10000-{name}", source, _problem(grid(10_000), decays, name))


def _polynomials() -> Iterator[Published]:
    source = "Guest (1958), Ann. Math. Statist. 29, 294-299"
    yield Published("cubic-G", source, _problem((-1, 1), _polynomial(3), "G"))
    source = "Pukelsheim and Studden (1993), Ann. Statist. 21, 402-415"
    yield Published("quartic-E", source, _problem((-1, 1), _polynomial(4), "E"))
