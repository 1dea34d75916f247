"""Solve many seeded random problems with the default solver. Exits 1 unless all are certified.

`N` draws normal outcomes, and `N families` the others, with their joint laws.
`N averages` draws both, with limits on averages.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dosedesign as dd
from dosedesign.lab.benchmarking.generator import random_problem

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from random_families import family_problem
from random_limits import limited_problem


def fault(seed: int) -> str | None:
    try:
        if "families" in sys.argv:
            result = dd.solve(family_problem(seed))
        elif "averages" in sys.argv:
            result = dd.solve(limited_problem(seed))
        else:
            result = dd.solve(random_problem(seed, extreme_units=bool(seed % 2)))
    except dd.DoseDesignError as error:
        return f"seed {seed}: {error}"
    return (
        None
        if result.status == "optimal"
        else f"seed {seed}: {result.status}, {result.certificate}"
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
    with ProcessPoolExecutor() as pool:
        faults = list(filter(None, pool.map(fault, range(count), chunksize=10)))
    print(*faults, f"{count - len(faults)} of {count} certified at 1 - 1e-6", sep="\n")
    sys.exit(bool(faults))
