"""A benchmark's tables as CSV and LaTeX."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields

from dosedesign.base.files.output import write_rows
from dosedesign.base.table import Table, printable
from dosedesign.lab.benchmarking.significance import PairedTest
from dosedesign.lab.benchmarking.statistics import Attempt, Benchmark
from dosedesign.lab.benchmarking.store import Store
from dosedesign.lab.benchmarking.summary import BenchmarkSummary, Standing


def write_csv(store: Store, benchmark: Benchmark, summary: BenchmarkSummary) -> None:
    """The tables as plain numbers at full precision."""
    standings, references = summary.standings, summary.references
    within = [f"within_{each}" for each in standings[0].solved]
    kinds = ("time_ratio", "both_solved_ratio", "all_solved_ratio")
    ratios = [kind + end for kind in kinds for end in ("", "_low", "_high")]

    def write(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        write_rows(store.folder / f"{name}.csv", [header, *rows])

    header = ["solver", "runs", *within, "certified", "declined"]
    write("solved", header, map(_solved, standings))
    header = [
        "solver",
        "median_seconds",
        "median_evaluations",
        *ratios,
        "median_arms_used",
        "remark",
    ]
    write("times", header, map(_times, standings))
    failed = (
        (f.solver, f.status, f.reason, f.runs, " ".join(f.problems)) for f in summary.failures
    )
    write("failures", ["solver", "status", "reason", "runs", "problems"], failed)
    write("tests", [field.name for field in fields(PairedTest)], map(astuple, summary.tests))
    runs = (_run(benchmark, each, references[each.problem]) for each in benchmark.attempts)
    write("runs", [*Attempt._fields[:-1], "gap", "optimum_from", "tidied_status"], runs)


def _solved(each: Standing) -> Sequence[object]:
    return each.solver, each.runs, *each.solved.values(), each.certified, each.declined


def _times(each: Standing) -> Sequence[object]:
    ratios = each.time_ratio, each.time_ratio_where_both_solved, each.time_ratio_where_all_solved
    cells = [cell for ratio in ratios for cell in ratio or (None, None, None)]
    medians = each.median_seconds, each.median_evaluations
    return each.solver, *medians, *cells, each.median_arms_used, each.remark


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
