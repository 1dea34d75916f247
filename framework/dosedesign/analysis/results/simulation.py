"""What many simulated trials show. An `_error` is that of the simulation itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dosedesign.base.records import Record
from dosedesign.base.stored import Stored
from dosedesign.base.table import Table, number


@dataclass(frozen=True, kw_only=True)
class Spread(Record):
    """One parameter's estimates over the trials whose fit succeeded."""

    truth: float
    mean: float | None
    observed_sd: float | None
    predicted_sd: float | None
    median: float | None = None


@dataclass(frozen=True, kw_only=True)
class TargetSpread(Spread):
    """Over the trials that have the target in range."""

    name: str
    bias: float | None
    bias_error: float | None
    observed_sd_error: float | None
    coverage: float | None
    """How often the 95% interval holds the truth."""
    coverage_error: float | None
    out_of_range: float | None
    """The part of the fitted trials that have none."""
    out_of_range_error: float | None


@dataclass(frozen=True, kw_only=True)
class Simulation(Stored):
    """Under the curves in [outcomes]; and under each listed scenario in `scenarios`."""

    trials: int
    failed: int
    """Fits that did not converge, or have no finite maximum."""
    patients: int
    seed: int
    parameters: Mapping[str, Spread]
    on_bound: int = 0
    """Fits that ended on a bound. They count."""
    targets: Sequence[TargetSpread] = ()
    power: float | None = None
    """How often the multiple contrast test found a dose-response."""
    power_error: float | None = None
    name: str = ""
    scenarios: Sequence["Simulation"] = ()
    adaptive: "Simulation | None" = None
    """The same trials with a second stage that is designed anew."""
    redesigned: int | None = None
    """Of adaptive trials, those whose interim fit gave a new design. The rest kept the plan."""
    notes: Sequence[str] = ()

    def tables(self) -> list[Table]:
        named = [(each.name, each) for each in self.scenarios or [self]]
        if self.adaptive is not None:
            pairs = (((n, each), (n, each.adaptive or each)) for n, each in named)
            named = [
                (f"{name}, {kind}".removeprefix(", "), each)
                for pair in pairs
                for (name, each), kind in zip(pair, ("fixed", "adaptive"), strict=True)
            ]
        tables = [
            _table(
                f"{self.trials} trials of {self.patients} patients",
                ("power", "fits that failed", "ended on a bound", "redesigned"),
                [
                    (
                        n,
                        [
                            _share(s.power, s.power_error),
                            str(s.failed),
                            str(s.on_bound),
                            number(s.redesigned),
                        ],
                    )
                    for n, s in named
                ],
            ),
            *(
                _table(
                    target[0].upper() + target[1:],
                    ("true", "median", "bias", "sd", "predicted sd", "coverage", "none in range"),
                    [
                        (n, _target_cells(t))
                        for n, s in named
                        for t in s.targets
                        if t.name == target
                    ],
                )
                for target in dict.fromkeys(t.name for _, each in named for t in each.targets)
            ),
            _table(
                "Parameters",
                (
                    "parameter",
                    "true value",
                    "mean estimate",
                    "median",
                    "observed sd",
                    "predicted sd",
                ),
                [
                    (
                        name,
                        [
                            label,
                            *(
                                number(x, 4)
                                for x in (p.truth, p.mean, p.median, p.observed_sd, p.predicted_sd)
                            ),
                        ],
                    )
                    for name, each in named
                    for label, p in each.parameters.items()
                ],
            ),
            Table("", (), [("note", note) for note in self.notes]),
        ]
        return [table for table in tables if table.rows]


def _table(title: str, header: Sequence[str], rows: Sequence[tuple[str, list[str]]]) -> Table:
    """Without columns that say nothing."""
    cells = [[name, *row] for name, row in rows]
    names = ["truth", *header]
    kept = [
        index for index in range(len(names)) if any(row[index] not in ("", "-") for row in cells)
    ]
    return Table(title, [names[p] for p in kept], [[row[p] for p in kept] for row in cells])


def _target_cells(target: TargetSpread) -> list[str]:
    return [
        number(target.truth, 4),
        number(target.median, 4),
        _amount(target.bias, target.bias_error),
        _amount(target.observed_sd, target.observed_sd_error),
        number(target.predicted_sd, 3),
        _share(target.coverage, target.coverage_error),
        _share(target.out_of_range, target.out_of_range_error),
    ]


def _amount(value: float | None, error: float | None) -> str:
    return "-" if value is None else f"{value:.3g} \N{PLUS-MINUS SIGN} {number(error, 2)}"


def _share(value: float | None, error: float | None) -> str:
    return "-" if value is None else f"{value:.3f} \N{PLUS-MINUS SIGN} {error or 0:.3f}"
