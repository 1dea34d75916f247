"""Take N seeded problems that mix all features through every command. Exits 1 on any fault.

`N FIRST` starts at another seed. A command that computes for over 15 s counts as a fault.
"""

import re
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from crossings import Walk, walk

PATIENCE = 15


def drawn_or_not(seed: int) -> Walk:
    """Figures would take most of the time, so only every third problem gets them."""
    return walk(seed, drawing=seed % 3 == 0)


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), 0)[:2]
    seeds, failed, refusals, longest = range(first, first + count), 0, Counter(), (0.0, "")
    with ProcessPoolExecutor() as pool:
        for seed, each in zip(seeds, pool.map(drawn_or_not, seeds), strict=True):
            slow = [f"{line}: {s:.0f} s" for line, s in each.seconds.items() if s > PATIENCE]
            for fault in (*each.faults, *slow):
                print(f"seed {seed}: {fault}", flush=True)
            failed += bool(each.faults or slow)
            refusals.update(re.match(r"\w+", said)[0] for said in each.refusals)
            longest = max(
                longest, *((s, f"{line}, seed {seed}") for line, s in each.seconds.items())
            )
    print(f"{count - failed} of {count} pass; the longest command took {longest[0]:.1f} s")
    print(f"that was {longest[1]}; refused with a fair reason: {dict(refusals)}")
    sys.exit(bool(failed))
