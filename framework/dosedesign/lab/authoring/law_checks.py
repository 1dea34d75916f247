"""Does a family or a joint law keep its contract?"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError
from dosedesign.base.records import build
from dosedesign.contracts.laws import Family, JointLaw, Law
from dosedesign.contracts.registry import DEFAULT_FAMILY, registry
from dosedesign.lab.authoring.findings import Check
from dosedesign.lab.authoring.law_trials import through_a_trial

_MEANS = (0.15, 0.5, 0.8)
"""Valid as a probability, a count, a hazard and a measurement."""
_PATIENTS = 20_000
_STANDARD_ERRORS = 5.5
"""A sound law strays this far in one comparison of 25 million."""
_EXACT_MARGIN = 1e-6


def law_checks(law: Family | JointLaw) -> dict[str, Check]:
    rules = {"probabilities sum to 1": _probabilities} if law.discrete else {}
    rules["information matches simulated scores"] = _information
    if isinstance(law, JointLaw):
        rules["margins are its families'"] = _margins
    elif law.censorable:
        rules["censored values are understood"] = _censoring
    checks: dict[str, Check] = {n: partial(_first_fault, rule, law) for n, rule in rules.items()}
    return checks | {"a trial can be fitted": lambda: through_a_trial(*next(_variants(law)))}


def _first_fault(
    rule: Callable[[Law, list[Array]], str | None], stated: Family | JointLaw
) -> str | None:
    for law, families in _variants(stated):
        for shift in range(len(_MEANS)):
            means = np.resize(np.roll(_MEANS, shift), (len(families), 1))
            curves = [family.curve(mean) for family, mean in zip(families, means, strict=True)]
            if fault := rule(law, curves):
                where = ", ".join(f"{curve[0]:.3g}" for curve in curves)
                return f"with the curve at {where} on the {families[0].link} scale, {fault}"
    return None


def _variants(law: Family | JointLaw) -> Iterator[tuple[Law, list[Family]]]:
    """A family with each of its links, or a joint law with outcomes that it takes."""
    if isinstance(law, Family):
        for link in law.links:
            yield (linked := replace(law, link=link)), [linked]
        return
    samples = {e.name: build(e.plugin, e.plugin.sample_keys) for e in registry().entries("family")}
    for first in ("binary", *samples):
        for second in (first, *samples):
            kinds = {"efficacy": first, "toxicity": second, "marker": DEFAULT_FAMILY}
            offered = {name: samples[kind] for name, kind in kinds.items()}
            if own := {name: offered[name] for name in law.outcomes(offered)}:
                correlation = np.where(np.eye(len(own)), 1.0, 0.4 if law.correlated else 0.0)
                yield law.of(own, correlation), list(own.values())
                return
    raise InputError("`outcomes` takes no pair of the installed families")


def _probabilities(law: Law, curves: list[Array]) -> str | None:
    table = np.exp(law.log_table(curves))[:, 0]
    if len(table) != len(law.cells):
        return f"there are {len(table)} probabilities for {len(law.cells)} cells"
    if not abs(table.sum() - 1) < 1e-9:
        return f"they sum to {table.sum():.6g}; give one of 0 or more for every value"
    return None


def _information(law: Law, curves: list[Array]) -> str | None:
    """A score has mean 0, and its covariance is the information."""
    keys = list(law.parameters())
    names = [f"curve {index + 1}" for index in range(len(curves))] + keys
    [root] = np.moveaxis(law.information_root(curves, keys), -1, 0)
    many = [np.repeat(curve, _PATIENTS) for curve in curves]
    values = law.draw(np.random.default_rng(0), many)
    scores = np.array(law.derivatives(lambda each, at: each.log_density(values, at), many, keys))
    if (strays := _strays(scores, 0.0)).any():
        name = names[int(strays.argmax())]
        return f"the mean score in {name} is not 0; make `draw` and `log_density` agree"
    stated, products = root.T @ root, scores[:, None] * scores
    for i, j in np.argwhere(_strays(products, stated))[:1]:
        return (
            f"the information for {names[i]} and {names[j]} is {stated[i, j]:.4g}, but simulated "
            f"scores give {products[i, j].mean():.4g}; correct `information_root`"
        )
    sizes = np.sqrt(stated.diagonal())
    shared = np.abs(stated) > 1e-8 * np.outer(sizes, sizes)
    if law.orthogonal and shared[: len(curves), len(curves) :].any():
        return "its nuisance parameters do tell of the curve; leave `orthogonal` out"
    return None


def _margins(law: Law, curves: list[Array]) -> str | None:
    """Among the patients in whom it is seen, each outcome must scatter as its family says."""
    assert isinstance(law, JointLaw)
    random, many = np.random.default_rng(0), [np.repeat(curve, _PATIENTS) for curve in curves]
    together = law.draw(random, many)
    for index, (name, family) in enumerate(law.families.items()):
        if law.discrete and family.discrete:
            table, cells = np.exp(law.log_table(curves))[:, 0], law.cell_values[:, index]
            own = np.array([table[cells == value].sum() for value in family.cell_values[:, 0]])
            stated = np.exp(family.log_table([curves[index]]))[:, 0]
            wrong = not np.allclose(own / own.sum(), stated, rtol=0, atol=_EXACT_MARGIN)
        else:
            seen = together[~np.isnan(together[:, index]), index]
            alone = family.draw(random, [many[index][: len(seen)]])[:, 0]
            quartiles = np.quantile(alone, [[0.25], [0.5], [0.75]])
            wrong = bool(_strays(1.0 * (seen <= quartiles) - (alone <= quartiles), 0.0).any())
        if wrong:
            order = ", ".join(str(tuple(cell)) for cell in law.cells) if law.discrete else ""
            remedy = f"give the probabilities in the order {order}" if order else "correct `draw`"
            return f"outcome {index + 1} ({name}) has another law than its curve gives it; {remedy}"
    return None


def _censoring(law: Law, curves: list[Array]) -> str | None:
    """The density of -t must be the chance of no event up to time t."""
    times = law.draw(np.random.default_rng(0), [np.repeat(curves[0], _PATIENTS)])[:, 0]
    early = np.quantile(np.abs(times), 0.1) * 0.9
    stated = np.exp(law.log_density(np.array([[-early]]), curves))[0]
    if _strays(1.0 * (np.abs(times) > early), stated):
        return (
            f"`log_density` gives {stated:.3g} for a time of -{early:.3g}, but "
            f"{np.mean(np.abs(times) > early):.3g} have no event by then; correct it, or leave "
            "`censorable` out"
        )
    return None


def _strays(samples: Array, expected: Array | float) -> Array:
    error = samples.std(axis=-1) / samples.shape[-1] ** 0.5 + 1e-7 * np.abs(samples).mean(axis=-1)
    return np.asarray(~(np.abs(samples.mean(axis=-1) - expected) <= _STANDARD_ERRORS * error))
