"""Seeded small trials on levels, and their best allocation by trying every one."""

import itertools

import numpy as np

import dosedesign as dd
from trials import curve, emax, line


def small_trial(seed):
    random = np.random.default_rng([seed, 17])
    count, control = int(random.integers(4, 7)), random.random() < 0.35
    levels = [0, *np.sort(random.choice(np.arange(2, 101), count - 1, replace=False)).tolist()]
    first = [emax(random.uniform(3, 60)), curve("quadratic", e0=0, b1=0.02, b2=-1e-4), line()]
    outcomes = {"efficacy": first[random.integers(3)]}
    if random.random() < 0.3:
        outcomes["toxicity"] = line(sd=30)
    block = int(random.choice([1, 1, 2, 3]))
    allocation = {"patients": block * int(random.integers(5, 13)), "block": block}
    if random.random() < 0.35:
        allocation["least"] = block * int(random.integers(2, 4)) - int(random.integers(block))
    if random.random() < 0.35:
        allocation["limits"] = [{"arm": 0, "max": 0.25}, {"arm": levels[-2], "min": 0.08}]
    if random.random() < 0.2:
        allocation["averages"] = [{"of": "dose", "max": levels[-1] * random.uniform(0.35, 0.5)}]
    if random.random() < 0.15:
        allocation["enrolled"] = [{"arm": levels[1], "patients": 4}]
    doses = {"levels": levels} | ({"at_most": 3} if random.random() < 0.3 else {})
    criteria = ["D", "D", "A", "E", "I", {"estimate": ["efficacy.e0"]}]
    keys = {"criterion": criteria[random.integers(6)], "control": {} if control else None}
    return dd.Problem(doses=doses, outcomes=outcomes, allocation=allocation, **keys)


def allocations(problem):
    """Rows of patients on the levels and then the control, of all that keep the rules."""
    rules, levels = problem.allocation, np.array(problem.doses.levels)
    arms, blocks = len(levels) + bool(problem.control), rules.patients // rules.block
    bars = np.array(list(itertools.combinations(range(blocks + arms - 1), arms - 1)))
    rows = (np.diff(bars, prepend=-1, append=blocks + arms - 1) - 1) * rules.block
    kept = ((rows == 0) | (rows >= rules.least)).all(axis=1)
    kept &= np.count_nonzero(rows[:, : len(levels)], axis=1) <= (problem.doses.at_most or arms)
    for limit in rules.limits:
        share = rows[:, levels.tolist().index(limit.arm)] / rules.patients
        kept &= (share >= limit.min) & (share <= limit.max)
    for limit in rules.averages:
        kept &= rows[:, : len(levels)] @ levels <= limit.max * rules.patients
    return rows[kept]


def shortfall(seed):
    """1 less the value of the proven allocation over the best of all; None if there is none."""
    from dosedesign.design.preparation import stated_scenarios

    problem = small_trial(seed)
    try:
        objective, rows = stated_scenarios(problem).objective, allocations(problem)
    except dd.InputError:
        return None
    arms = objective.everywhere
    order = (
        np.argsort(-objective.log_values(arms.doses, rows / rows[:1].sum())) if len(rows) else []
    )
    best = max((objective.value(arms.design(rows[place])) for place in order[:50]), default=0)
    try:
        result = dd.solve(problem, prove=True)
    except dd.InputError:
        return 1.0 if best else None
    if result.patients is None:
        return 1.0 if best else None
    counts = [*result.patients.counts, *[result.patients.control] * bool(problem.control)]
    found = objective.value(objective.space.design(np.array(result.design.doses), np.array(counts)))
    return max(abs(1 - found / best), 1 - result.patients.efficiency_bound)
