"""Making sure that each row is one patient."""

from collections import Counter
from collections.abc import Collection, Sequence

from dosedesign.base.errors import InputError
from dosedesign.trial.tables.grid import Cell, Grid, argument, listed, text
from dosedesign.trial.tables.numbers import is_missing

_VISIT = (
    r".*visit(n|num|-?(id|no|number|name))?|(week|day|month)s?|period|time(-?point)?|atptn?"
    r"|occasion|assessment|.*event-name"
)
_PARAMETER = r"param(cd|eter)?|endpoint"
_SITE = r"(site|cent(er|re)|study|trial|cohort|stage)(-?id)?"
_MOST_LEVELS = 100
_OVERRULE = "or, if each row is another patient, add --column subject="


def subject_column(grid: Grid, named: Sequence[int], dose: int) -> int | None:
    """By its name; or else one whose many values each recur, always with the same dose."""
    sizes = {index: len(set(grid.columns[index])) for index in named}
    arms = len(set(grid.columns[dose]))
    for index in () if named else (p for p in range(len(grid.columns)) if p not in grid.used):
        size, column = len(set(grid.columns[index])), grid.columns[index]
        nested = 2 * arms < size <= len(column) / 1.5
        if nested and len(set(zip(column, grid.columns[dose], strict=True))) == size:
            sizes[index] = size
    # USUBJID is unique across sites where SUBJID is not.
    subject = max(sizes, key=sizes.__getitem__, default=None)
    if subject is not None:
        grid.used.setdefault(subject, "subject")
    return subject


def require_one_each(
    grid: Grid, rows: Sequence[int], subject: int | None, dose: int, adjusted: Collection[int]
) -> None:
    """Refuse rows that repeat patients, with the selection that would mend it."""

    def cells(*indices: int) -> list[tuple[Cell, ...]]:
        return list(zip(*([grid.columns[p][row] for row in rows] for p in indices), strict=True))

    kinds = [p for p in grid.header.matching(f"{_VISIT}|{_PARAMETER}") if p not in grid.used]
    if subject is None:
        for index in (each for each in kinds if each not in adjusted):
            pairs = Counter(cells(index, dose))
            levels, arms = ({pair[side] for pair in pairs} for side in (0, 1))
            if 1 < len(levels) <= _MOST_LEVELS and 2 * len(pairs) > len(levels) * len(arms):
                raise InputError(
                    f"the rows are for several values of {grid.name(index)}, so they may repeat "
                    f"patients. {_selection(grid, index, rows)}; {_OVERRULE}"
                )
        return
    named = [row for row in rows if not is_missing(grid.columns[subject][row])]
    if named and len(named) < len(rows):
        lines = listed(str(grid.lines[row]) for row in sorted({*rows} - {*named}))
        grid.caution(f"no {grid.name(subject)} on line {lines}; each was taken as a patient")
    rows = named
    repeats = Counter(cells(subject))
    if len(repeats) == len(rows):
        for index in grid.header.matching(_PARAMETER):
            if index not in grid.used and len(set(cells(index))) > 1:
                grid.caution(
                    f"patients differ in their {grid.name(index)}. {_selection(grid, index, rows)}"
                )
        return
    others = [p for p in range(len(grid.columns)) if p != subject and p not in grid.used]
    left = {p: len(rows) - len(set(cells(subject, p))) for p in [*others, dose]}
    helpful = [p for p in left if left[p] < len(rows) - len(repeats)]
    for index in [dose, *grid.header.matching(_SITE)] if not {*kinds} & {*helpful} else ():
        if len(set(cells(subject, index))) == len(rows):
            grid.caution(
                f"{grid.name(subject)} repeats, but not within one {grid.name(index)}, so each row "
                "was taken as another patient. That is wrong for a crossover trial"
            )
            return
    (name,), times = repeats.most_common(1)[0]
    most = min(_MOST_LEVELS, 4 * times, len(rows) - 1)
    helpful = [p for p in helpful if p != dose and len(set(cells(p))) <= most]
    lines = listed(str(grid.lines[row]) for row in rows if grid.columns[subject][row] == name)
    remedy = "Keep one row for each"
    if helpful:
        best = min(helpful, key=lambda p: (p not in kinds, left[p]))
        remedy = _selection(grid, best, rows)
    raise InputError(
        f"{len(rows)} rows are for {len(repeats)} patients: {grid.name(subject)} {text(name)} "
        f"is on lines {lines}. {remedy}; {_OVERRULE}"
    )


def _selection(grid: Grid, index: int, rows: Sequence[int]) -> str:
    counts = Counter(text(grid.columns[index][row]) for row in rows)
    levels = [level or "nothing" for level in counts]
    example = max(reversed(counts), key=counts.__getitem__)
    return (
        f"{grid.name(index)} has {listed(levels)}: select one, as in "
        f"--where {argument(grid.name(index))}={argument(example) if example else ''}"
    )
