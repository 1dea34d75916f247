"""A benchmark's tables as CSV and LaTeX."""

import re
from collections.abc import Sequence
from dataclasses import astuple, fields

from dosedesign.base.files.output import write_rows
from dosedesign.base.table import Table, printable
from dosedesign.lab.benchmarking.significance import PairedTest
from dosedesign.lab.benchmarking.statistics import Attempt, Benchmark
from dosedesign.lab.benchmarking.store import Store
from dosedesign.lab.benchmarking.summary import BenchmarkSummary


def write_csv(store: Store, benchmark: Benchmark, summary: BenchmarkSummary) -> None:
    """The tables as plain numbers at full precision."""
    standings, nothing = summary.standings, (None, None, None)
    ratios = [
        f"{name}{end}"
        for name in ("time_ratio", "both_solved_ratio", "all_solved_ratio")
        for end in ("", "_low", "_high")
    ]
    sheets: dict[str, list[Sequence[object]]] = {
        "solved": [
            (
                "solver",
                "runs",
                *(f"within_{each}" for each in standings[0].solved),
                "certified",
                "declined",
            ),
            *((s.solver, s.runs, *s.solved.values(), s.certified, s.declined) for s in standings),
        ],
        "times": [
            (
                "solver",
                "median_seconds",
                "median_evaluations",
                *ratios,
                "median_arms_used",
                "remark",
            ),
            *(
                (
                    s.solver,
                    s.median_seconds,
                    s.median_evaluations,
                    *(s.time_ratio or nothing),
                    *(s.time_ratio_where_both_solved or nothing),
                    *(s.time_ratio_where_all_solved or nothing),
                    s.median_arms_used,
                    s.remark,
                )
                for s in standings
            ),
        ],
        "failures": [
            ("solver", "status", "reason", "runs", "problems"),
            *(
                (f.solver, f.status, f.reason, f.runs, " ".join(f.problems))
                for f in summary.failures
            ),
        ],
        "tests": [
            [field.name for field in fields(PairedTest)],
            *map(astuple, summary.tests),
        ],
        "runs": [
            (*Attempt._fields[:-1], "gap", "optimum_from", "tidied_status"),
            *(
                _run(benchmark, each, summary.references[each.problem])
                for each in benchmark.attempts
            ),
        ],
    }
    for name, rows in sheets.items():
        write_rows(store.folder / f"{name}.csv", rows)


def _run(benchmark: Benchmark, attempt: Attempt, reference: str) -> Sequence[object]:
    """The status goes with the gap, which is that of the design that was graded."""
    gap = benchmark.final_gap(attempt)
    short = attempt.status == "optimal" and gap > benchmark.tolerance
    graded = attempt._replace(status="feasible") if short else attempt
    return *graded[:-1], gap, reference, attempt.status


_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


def latex(table: Table) -> str:
    """A booktabs tabular in which every cell is plain text."""

    def line(cells: Sequence[str]) -> str:
        escaped = (
            re.sub(
                r"[\\~^<>|\[\]*\n&%$#_{}]", lambda m: _LATEX.get(m[0], "\\" + m[0]), printable(c)
            )
            for c in cells
        )
        return " & ".join(escaped) + r" \\"

    body = [r"\toprule", line(table.header), r"\midrule", *map(line, table.rows), r"\bottomrule"]
    return "\n".join(
        [rf"\begin{{tabular}}{{{'l' * len(table.header)}}}", *body, r"\end{tabular}", ""]
    )
