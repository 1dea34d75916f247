"""Seeded random problems that the prover covers, and what its bound loses."""

import time

import dosedesign as dd
from dosedesign.lab.benchmarking.generator import random_problem
from random_families import family_problem


def covered_problem(seed):
    """Three in four are normal, half of those in extreme units. The rest have other families."""
    if seed % 4 < 3:
        problem = random_problem(seed, extreme_units=bool(seed // 4 % 2))
        return problem.replace(uncertainty={"scenarios": problem.uncertainty.scenarios})
    for attempt in range(100):
        problem = family_problem(100 * seed + attempt)
        laws = [each.law for each in problem.outcomes.values()]
        simple = all(
            law.name in ("normal", "binary", "poisson") and not getattr(law, "sd_power", 0)
            for law in laws
        )
        if simple and not problem.correlation and not problem.joint:
            return problem
    raise AssertionError(seed)


def shortfall(seed):
    """The numerical bound less the proven one, and the seconds that both took."""
    problem, started = covered_problem(seed), time.perf_counter()
    result = dd.solve(problem, prove=True)
    proven = result.certificate.proven_bound or 0
    refuted = any("had missed" in note for note in result.notes)
    lost = 1 if refuted else result.certificate.efficiency_bound - proven
    return lost, time.perf_counter() - started
