import hashlib
import json
import os
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import closing, contextmanager
from pathlib import Path

import filelock
import pytest

import dosedesign as dd
from dosedesign.base.table import Table
from dosedesign.base.workers import executors
from dosedesign.base.workers.process import Worker
from dosedesign.design.running import Settings
from dosedesign.lab.benchmarking.exports import latex
from dosedesign.lab.benchmarking.isolation import Slot
from dosedesign.lab.benchmarking.suites import load_suite
from dosedesign.lab.benchmarking.worker import Job
from dosedesign.trial.problem_file import problem_text
from trials import command

VILLAINS = """
import os, time
from dataclasses import dataclass
from dosedesign.plugin import Solver

HOARD, SEEN = [], set()

@dataclass(frozen=True)
class Villain(Solver):
    name = "villain"
    vice: str = "slow"

    def solve(self, objective, monitor):
        if self.vice == "hang":
            time.sleep(1000)
        if self.vice == "die":
            os._exit(9)
        if self.vice == "raise":
            raise ValueError("no")
        if self.vice == "nonsense":
            return 42
        if self.vice == "grow" and objective.space.high == 150:
            HOARD.append(b"x" * 350_000_000)
            time.sleep(1.1)  # loky looks at a process's memory once a second.
        if self.vice == "remember":
            space = objective.space
            keys = {objective, space, objective.terms[0], (space.high, monitor.seed)}
            if keys & SEEN:
                raise ValueError("seen before")
            SEEN.update(keys)
        time.sleep(0.15 if self.vice == "slow" else 0)
        arms = objective.arms([0, objective.space.high / 8, objective.space.high])
        return arms.design([1.0] * len(arms))
"""


@pytest.fixture(autouse=True)
def suite(scratch_folder):
    Path("suite").mkdir()
    Path("suite/emax.toml").write_text(dd.example("emax"))
    Path("villains.py").write_text(VILLAINS)


def rows():
    return [json.loads(line) for line in Path("out/results.jsonl").read_text().splitlines()]


def bench_words(*more):
    return ["bench", "suite", "--out", "out", "--plugin", "villains.py", *map(str, more)]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_rows(count):
    return lambda: (
        Path("out/results.jsonl").exists()
        and Path("out/results.jsonl").read_text().count("\n") >= count
    )


@contextmanager
def running(*words):
    process = subprocess.Popen(
        [sys.executable, "-m", *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@pytest.mark.parametrize("name", ["paper", "literature", "standard-v2", "hard-v2"])
def test_the_default_solver_certifies_a_whole_suite(name):
    problems = load_suite(name).problems
    assert [
        each for each, problem in problems.items() if dd.solve(problem).status != "optimal"
    ] == []


@pytest.mark.parametrize(
    ("name", "size", "digest"),
    [
        ("paper-v1", 11, "520d44fc2de8"),
        ("standard-v1", 120, "6290fece562c"),
        ("hard-v1", 40, "850a272e70f7"),
        ("standard-v2", 120, "5efa08025edd"),
        ("hard-v2", 56, "e74c449d2432"),
        ("literature-v1", 21, "2677494fe484"),
    ],
)
def test_a_published_suite_does_not_change(name, size, digest):
    content = {
        each: tomllib.loads(problem_text(p)) for each, p in load_suite(name).problems.items()
    }
    assert (
        len(content),
        hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12],
    ) == (size, digest)


def test_bad_solvers_become_rows_and_the_rest_go_on():
    solvers = [
        word
        for vice in ("hang", "die", "raise", "nonsense")
        for word in ("--solver", f"villain:vice={vice}")
    ]
    done = command(
        *bench_words(*solvers, "--solver", "newton", "--seeds", 1, "--time-limit", 0.5, "--jobs", 2)
    )
    found = {row["solver"].rpartition("=")[2]: row for row in rows()}
    assert done.returncode == 0
    assert {name: row["status"] for name, row in found.items()} == {
        "hang": "timeout",
        "die": "failed",
        "raise": "failed",
        "nonsense": "failed",
        "newton": "optimal",
    }
    assert "died" in found["die"]["message"]
    assert found["newton"]["environment"]["blas_threads"] == 1
    assert all(
        row["message"] in Path("out/failures.csv").read_text()
        for row in found.values()
        if row["message"]
    )
    assert {path.suffix for path in Path("out").iterdir()} >= {
        ".html",
        ".csv",
        ".tex",
        ".pdf",
        ".svg",
    }


@pytest.mark.usefixtures("no_figures", "own_registry")
@pytest.mark.parametrize(("vice", "seeds"), [("remember", 3), ("grow", 1)])
def test_a_timed_run_meets_nothing_twice_and_may_grow(vice, seeds):
    dd.load_plugin("villains.py")
    dd.bench("suite", "out", [f"villain:vice={vice}"], seeds=seeds)
    assert [row["status"] for row in rows()] == ["optimal"] * seeds


@pytest.mark.usefixtures("no_figures")
def test_a_whole_trace_is_graded_one_way():
    """On the grid 0, 7.5, 15, ... no design is near the optimum, but a merged one is."""
    solver = "multiplicative:refine=false,grid_size=21,iterations=100"
    own = dd.bench("suite", "out", [solver], seeds=1)
    tidied = dd.bench("suite", "out", [solver], seeds=1, grading="tidied")
    first, second = rows()
    assert first["trace"][-1][1] == first["raw_value"] < first["value"] <= second["trace"][-1][1]
    assert all(a[1] < b[1] for a, b in zip(first["trace"][-2:], second["trace"][-2:], strict=True))
    assert (own.grading, tidied.grading) == ("own", "tidied")
    assert "1 stored runs are of other versions or settings" in " ".join(tidied.notes)
    assert "name their solvers again" not in " ".join(tidied.notes)
    dd.bench("suite", "out", ["newton"], seeds=1)
    again = dd.bench("suite", "out", [solver], seeds=1, grading="tidied")
    assert "1 stored runs were graded another way" in " ".join(again.notes)
    assert own.references == {"emax": "newton, off the clock"}
    assert own.median_setup_seconds > 0


def test_a_worker_with_other_code_is_refused():
    job = Job(dd.example("emax"), "newton", Settings(), code={"dosedesign_solvers": "another"})
    with closing(Slot()) as slot, pytest.raises(dd.InputError, match="other code"):
        slot.execute(job)


def test_each_command_gets_a_new_process_on_a_cluster():
    first, again, later = (executors._execute_here(name, Worker, os.getpid) for name in "aab")
    executors._own.worker.close()
    assert first == again != later


def test_a_run_in_which_nothing_was_solved_exits_1():
    done = command(*bench_words("--solver", "villain:vice=raise", "--seeds", 1))
    assert done.returncode == 1
    assert "nothing was solved" in done.stderr


def test_after_a_kill_and_a_torn_line_only_the_missing_runs_are_done():
    words = bench_words("--solver", "villain", "--seeds", 12)
    with running("dosedesign", *words) as process:
        wait_for(has_rows(2))
        process.kill()
    kept = Path("out/results.jsonl").read_text()
    Path("out/results.jsonl").write_text(kept + kept[:50])
    assert command(*words).returncode == 0
    assert Path("out/results.jsonl").read_text().startswith(kept)
    assert sorted(row["seed"] for row in rows()) == list(range(12))


@pytest.mark.usefixtures("no_figures")
def test_a_changed_problem_or_option_is_run_again():
    def count(solver="newton", **settings):
        summary = dd.bench("suite", "out", [solver], seeds=1, **settings)
        assert all(standing.runs == 1 for standing in summary.standings)
        return len(rows())

    assert [count(), count(), count(tolerance=1e-4), count("newton:warm_up=1")] == [1, 1, 2, 3]
    Path("suite/emax.toml").write_text(dd.example("emax").replace("25", "26"))
    assert count() == 4


def test_a_second_run_on_one_folder_is_refused():
    Path("out").mkdir()
    with filelock.FileLock("out/.lock"):
        done = command(*bench_words("--solver", "newton"))
    assert done.returncode == 2
    assert "another benchmark" in done.stderr


def test_a_dask_cluster_loses_nothing_when_a_worker_dies():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["dask", "worker", address, "--nthreads", "1", *quiet]
    with (
        running("dask", "scheduler", "--port", str(port), *quiet),
        running(*worker, "--no-nanny") as doomed,
        running(
            "dosedesign", *bench_words("--solver", "villain", "--seeds", 10, "--scheduler", address)
        ) as bench,
    ):
        wait_for(lambda: has_rows(2)() or bench.poll() is not None)
        doomed.kill()
        with running(*worker):
            assert bench.wait(120) == 0
    assert sorted((row["seed"], row["status"]) for row in rows()) == [
        (seed, "optimal") for seed in range(10)
    ]


def test_latex_cells_are_plain_text():
    assert r"a\_b \& \textbackslash{}input\{x\} 5\% \\" in latex(
        Table("", ["h"], [[r"a_b & \input{x} 5%"]])
    )
