"""A benchmark's statistics, from stores that are written by hand."""

import csv
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dosedesign as dd
from dosedesign.lab.benchmarking.significance import holm
from dosedesign.lab.benchmarking.statistics import Benchmark
from dosedesign.lab.benchmarking.store import Store
from dosedesign.lab.benchmarking.suites import load_suite
from dosedesign.lab.benchmarking.summary import summarize
from dosedesign.views.reports.style import looks

TERMS = {"problem_digest": "", "solver_digest": "", "seed": 0, "tolerance": 1e-6, "time_limit": 8.0}


def row(problem, solver, seconds, value, status="feasible", **more):
    keys = {"problem": problem, "solver": solver, "seconds": seconds, "value": value}
    return {"format": 1, "status": status, **keys, **TERMS, **more}


def stored(*rows):
    Path("out").mkdir()
    Path("out/results.jsonl").write_text("".join(json.dumps(each) + "\n" for each in rows))
    return Benchmark(Store("out"))


def test_the_report_counts_unsolved_runs_against_a_solver():
    stored(
        row("p", "base", 1, 2),
        row("q", "base", 1, 2),
        row("p", "=<b>", 4, 2),
        row("q", "=<b>", 0.1, 1.999),
    )
    rival = dd.report("out").standings[1]
    assert rival.solved == {"0.01": 1, "0.0001": 0.5, "1e-06": 0.5}
    # The unsolved run counts as 16 s, so the ratios are 4 and 16.
    assert rival.time_ratio == pytest.approx([8, 4, 16])
    assert list(rival.time_ratio_where_both_solved) == [pytest.approx(4), None, None]
    assert "<b>" not in Path("out/report.html").read_text("utf-8")
    lines = csv.reader(Path("out/times.csv").read_text().splitlines())
    assert [line[0] for line in lines] == ["solver", "base", "'=<b>"]


def test_common_sets_leave_out_what_any_solver_declined_or_missed():
    benchmark = stored(
        *(row(problem, "base", 1, 2) for problem in "pqr"),
        *(
            row(problem, "slow", seconds, 2)
            for problem, seconds in zip("pqr", (2, 3, 7), strict=True)
        ),
        row("p", "picky", 1, 2),
        row("q", "picky", 1, 1),
        row("r", "picky", 0, None, "unsupported"),
    )
    summary = summarize(benchmark, "")
    assert summary.solved_by_all == 1
    assert summary.standings[1].time_ratio_where_all_solved[0] == pytest.approx(2)
    assert summary.standings[1].time_ratio_where_both_solved[0] == pytest.approx(42 ** (1 / 3))
    # After 5 s the slow solver has finished all but the problem that another declined.
    assert benchmark.gap_curves("slow", np.array([5.0])) == pytest.approx(1e-10, abs=1e-15)


def test_a_run_that_solved_before_it_timed_out_is_no_failure():
    benchmark = stored(
        row("p", "late", 8, 2, "timeout", trace=[[1, 2], [8, 2]]), row("p", "lost", 8, 1, "timeout")
    )
    assert [each.solver for each in summarize(benchmark, "").failures] == ["lost"]


def test_a_run_that_beats_the_reference_is_named():
    reference = {"value": 2, "efficiency_bound": 0.9}
    benchmark = stored(
        row("p", "a", 1, 2, reference=reference), row("q", "a", 1, 2.1, reference=reference)
    )
    assert summarize(benchmark, "").references == {"p": "newton, off the clock", "q": "a"}


def test_paired_tests_are_exact_and_corrected():
    benchmark = stored(
        *(
            row(f"p{place}", solver, factor ** (1 + place / 10), 2)
            for place in range(8)
            for solver, factor in (("a", 1), ("b", 1.5), ("c", 2))
        )
    )
    # All eight signs agree, which has a chance of 2 in 2^8. Holm's first factor is 3.
    tests = summarize(benchmark, "").tests
    assert [(t.p_value, t.adjusted) for t in tests] == [pytest.approx((2 / 256, 6 / 256))] * 3
    assert holm([0.04, 0.01, 0.03, 0.9]) == pytest.approx([0.09, 0.04, 0.09, 0.9])


@pytest.mark.usefixtures("no_figures")
def test_rows_graded_the_old_way_are_named_and_never_mixed_with_new_ones():
    shutil.copytree(Path(__file__).parent.parent / "fixtures" / "format-1" / "store", "out")
    assert "graded the old way" in " ".join(summarize(Benchmark(Store("out")), "").notes)
    Path("suite").mkdir()
    Path("suite/emax.toml").write_text(dd.example("emax"))
    summary = dd.bench("suite", "out", ["owea"], seeds=1)
    assert [each.solver for each in summary.standings] == ["owea"]
    assert "4 stored runs were graded another way" in " ".join(summary.notes)


@pytest.mark.parametrize("installed", [0, 4, 9])
def test_twelve_solvers_differ_in_colour_and_in_marker(installed):
    names = [each.name for each in dd.plugins().plugins if each.kind == "solver"][:installed]
    names += [f"pso:particles={count}" for count in range(12 - installed)]
    for first, second in itertools.combinations(looks(names).values(), 2):
        assert first.color != second.color
        assert first.marker != second.marker


@pytest.mark.parametrize(
    ("name", "doses"),
    [
        ("anxiety-log-linear-D", [0, 4.05, 150]),
        ("anxiety-exponential-D", [0, 95.99, 150]),
        ("consecutive-reactions", [1.23, 6.86]),
        ("theophylline-D", [0.229, 1.389, 18.42]),
        ("theophylline-area", [0.2331, 17.63]),
        ("logit", [-1.543, 1.543]),
        ("probit", [-1.138, 1.138]),
        ("cloglog", [-1.338, 0.980]),
        ("poisson", [3, 5]),
        ("cubic-G", [-1, -(0.2**0.5), 0.2**0.5, 1]),
        ("quartic-E", np.cos(np.pi * np.arange(4, -1, -1) / 4)),
    ],
)
def test_the_literature_suite_has_its_published_designs(name, doses, literature):
    assert "(" in literature.sources[name]
    found = dd.solve(literature.problems[name]).design.doses
    assert found == pytest.approx(doses, rel=2e-3, abs=1e-6)


@pytest.fixture(scope="module")
def literature():
    return load_suite("literature")
