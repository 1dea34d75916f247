"""Whether one solver is faster than another across problems."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.records import Record
from dosedesign.lab.benchmarking.statistics import Benchmark


@dataclass(frozen=True, kw_only=True)
class PairedTest(Record):
    """Wilcoxon's two-sided signed-rank test of log times, on the problems that both took."""

    first: str
    second: str
    problems: int
    time_ratio: float
    """The second solver's over the first's."""
    p_value: float
    adjusted: float
    """By Holm's method, over all pairs."""


def paired_tests(benchmark: Benchmark) -> list[PairedTest]:
    pairs = []
    for first, second in itertools.combinations(benchmark.solvers, 2):
        logs = benchmark.log_ratios(second, first, benchmark.taken([first, second]))
        if len(logs) > 1:
            pairs.append((first, second, logs, _p_value(logs)))
    return [
        PairedTest(
            first=first,
            second=second,
            problems=len(logs),
            time_ratio=float(np.exp(logs.mean())),
            p_value=p_value,
            adjusted=adjusted,
        )
        for (first, second, logs, p_value), adjusted in zip(
            pairs, holm([pair[-1] for pair in pairs]), strict=True
        )
    ]


def _p_value(logs: Array) -> float:
    """A problem that neither solved is a tie, and says nothing."""
    from scipy.stats import wilcoxon

    return float(wilcoxon(logs[logs != 0]).pvalue) if logs.any() else 1.0


def holm(p_values: Sequence[float]) -> list[float]:
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    raised = np.array(p_values)[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(1, np.maximum.accumulate(raised))
    return adjusted.tolist()
