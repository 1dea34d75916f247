"""This tree's speed against another git revision's: `python benchmarks/revision.py REVISION`.

Each side runs in a process of its own, and they take turns. Loading and verifying are timed too.
"""

import compileall
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGES = ("framework", "plugins/models", "plugins/criteria", "plugins/solvers")
SMOOTH = "emax-alone hypertension emax-mm-D-rho0.5 emax-mm-A quadratic-emax-rho0.1 ed50-near-zero"
GROUPS = {
    "smooth, on a range": ("newton", f"{SMOOTH} both-ed50s phi-minus2 formula sigmoid-exponential"),
    "E": ("newton", "emax-mm-E-rho0.1 emax-mm-E-rho0.5 emax-mm-E-rho0.8 tied-eigenvalues"),
    "singular": ("newton", "singular-baseline match-control med-emax-singular"),
    "maximin of listed scenarios": ("newton", "maximin-ed50"),
    "candidate curves on levels": ("newton", "five-shapes candidates"),
    "target dose, 100 prior points": ("newton", "target-dose-prior"),
    "maximin over four priors": ("newton", "four-priors-maximin"),
    "E on at most four doses": ("newton", "e-on-four-doses"),
    **{
        solver: (solver, "hypertension emax-mm-A match-control")
        for solver in ("exchange", "multiplicative", "pso", "sdp")
    },
}
WORKER = """
import sys, time, dosedesign as dd
for line in sys.stdin:
    solver, path = line.rstrip().split(" ", 1)
    start = time.perf_counter()
    dd.solve(dd.load(path), solver)
    print(time.perf_counter() - start, flush=True)
"""


class Side:
    def __init__(self, tree: Path) -> None:
        for package in PACKAGES:
            compileall.compile_dir(tree / package, quiet=1)
        paths = os.pathsep.join(str(tree / package) for package in PACKAGES)
        self.environment = os.environ | {"PYTHONPATH": paths}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.worker = subprocess.Popen(
            [sys.executable, "-c", WORKER], env=self.environment, **pipes
        )

    def solve(self, solver: str, case: str) -> float:
        print(solver, ROOT / "tests" / "cases" / f"{case}.toml", file=self.worker.stdin, flush=True)
        return float(self.worker.stdout.readline())

    def start_up(self) -> float:
        command, start = [sys.executable, "-m", "dosedesign", "solve", "emax"], time.perf_counter()
        subprocess.run(command, env=self.environment, check=True, capture_output=True)
        return time.perf_counter() - start


def medians(sides: list[Side], method: str, *arguments: str) -> list[float]:
    """Turns for about three seconds, after one that warms up."""
    turns, end = [], time.perf_counter() + 3
    while len(turns) < 3 or time.perf_counter() < end:
        turns.append([getattr(side, method)(*arguments) for side in sides])
    return [statistics.median(times) for times in zip(*turns[1:], strict=True)]


def show(what: str, pairs: list[list[float]]) -> None:
    old, new = (statistics.geometric_mean(times) for times in zip(*pairs, strict=True))
    ratios = [before / after for before, after in pairs]
    spread = f"each {min(ratios):.1f} to {max(ratios):.1f}" if len(pairs) > 1 else ""
    print(
        f"{what:30} {old / new:5.2f} ({old * 1e3:.1f} ms, {new * 1e3:.1f} ms) {spread}", flush=True
    )


if __name__ == "__main__":
    archive = subprocess.check_output(["git", "archive", sys.argv[1]], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        sides = [Side(Path(folder)), Side(ROOT)]
        for what, (solver, cases) in GROUPS.items():
            show(what, [medians(sides, "solve", solver, case) for case in cases.split()])
        show("the process `dosedesign solve`", [medians(sides, "start_up")])
