"""Warnings about a column or a coding that could change the estimates. None changes a reading."""

import re
from collections.abc import Iterator, Sequence

from dosedesign.base.names import canonical
from dosedesign.trial.tables.arms import amount_in
from dosedesign.trial.tables.grid import Cell, Grid, argument, listed, text
from dosedesign.trial.tables.numbers import ANSWERS, is_missing

_EVENT = r".*(event|death|dead|died|alive|stat|cens|cnsr|fail|relaps|progress|delta|observed).*"
_TIME_AT_RISK = r".*(expos|time|year|month|week|day|dur|follow|risk|offset).*|t|py|fu"
_POPULATION = r"(itt|fas|saf|eff|pprot|rand|anl\d\d)fl"
_CODE = r".*(site|cent(er|re)|region|country|strat|race|group|cohort|study|code|id$).*"
_NO_EVENT = re.compile(r"\b(no[nt]?\b|non|cens|alive)", re.IGNORECASE)
_FOR_MISSING = {-99, -999, -9999, 99, 999, 9999}
_FAR = 5
"""Times the range of the other values."""


def recoding(grid: Grid, index: int, changes: dict[str, str]) -> str:
    """The options, as they would be typed."""
    name = grid.name(index)
    return " ".join(f"--recode {argument(f'{name}:{old}={new}')}" for old, new in changes.items())


def as_events(grid: Grid, index: int, rows: Sequence[int], one: str) -> str:
    """The remedy for a column that should hold 0 and 1, where 1 means `one`."""
    levels = sorted({text(grid.columns[index][row]) for row in rows})
    if len(present := [level for level in levels if not is_missing(level)]) == 2:
        no, yes = present
        return f"if {yes} means {one}, add {recoding(grid, index, {yes: '1', no: '0'})}"
    odd = next(level for level in present if _answer(level) is None)
    return f"say what each other value means, as in {recoding(grid, index, {odd: '0'})}"


def about_events(grid: Grid, index: int, rows: Sequence[int]) -> None:
    """Of a binary outcome, or a column that says who had an event."""
    cells, labels = {grid.columns[index][row] for row in rows}, grid.labels.get(index, {})
    present = {cell for cell in cells if not is_missing(cell)}
    if len(present) == 1 < len(cells):
        [only], gap = present, min(map(text, cells - present))
        other = {"y": "N", "n": "Y", "yes": "no", "no": "yes"}.get(text(only).casefold())
        remedy = recoding(grid, index, {gap: other or ("0" if _answer(only) else "1")})
        grid.caution(
            f"{grid.name(index)} is {text(only)} or missing throughout, and the missing values "
            f"were not used. If they mean the opposite, add {remedy}"
        )
    if (
        1.0 in cells
        and _NO_EVENT.search(labels.get(1.0, ""))
        and "censored" not in grid.used[index]
    ):
        grid.caution(
            f"{grid.name(index)} = 1 was taken as the event, but is labelled '{labels[1.0]}'. "
            f"To turn it round, add {recoding(grid, index, {'1': '0', '0': '1'})}"
        )


def about_measurements(grid: Grid, index: int, values: Sequence[float | None]) -> None:
    """A number that has a label, or is a usual code far from all others, may stand for none."""
    present, labels = {v for v in values if v is not None}, grid.labels.get(index, {})
    labelled = present & labels.keys()
    for code in present & _FOR_MISSING | (labelled if 2 * len(labelled) < len(present) else set()):
        others = present - {code} - _FOR_MISSING or {code}
        gap = max(min(others) - code, code - max(others))
        if gap > (0 if code in labelled else _FAR * (max(others) - min(others))):
            grid.caution(
                f"{grid.name(index)} = {code:g} was taken as a value. If it means missing, add "
                f"{recoding(grid, index, {f'{code:g}': ''})}"
            )


def about_covariate(grid: Grid, index: int, values: Sequence[float | str | None]) -> None:
    numbers = {value for value in values if isinstance(value, float)}
    coded = len(numbers) > 2 and all(map(float.is_integer, numbers))
    if coded and index in grid.header.matching(_CODE):
        option = f"--category {argument(name := grid.name(index))}"
        grid.caution(f"{name} adds a straight line. If its numbers are codes, add {option}")


def about_doses(grid: Grid, dose: int, rivals: Sequence[int]) -> None:
    """`rivals` give other amounts for the same arms."""
    name = grid.name(dose)
    for index in rivals:
        label = next(
            text(cell) for cell in reversed(grid.columns[index]) if amount_in(f"{text(cell)} mg")
        )
        option = f"--column dose={argument(grid.name(index))}"
        grid.caution(
            f"{name} was taken for the dose, but disagrees with {grid.name(index)}, which says "
            f"'{label}'. If {name} only numbers the arms, add {option}"
        )
    labels = grid.labels.get(dose, {})
    if left := sorted(labels.keys() & set(grid.columns[dose]), key=text):
        example = recoding(grid, dose, {labels[left[-1]]: "AMOUNT"})
        numbered = all(isinstance(code, float) and code <= len(labels) for code in left)
        (grid.caution if numbered else grid.account.append)(
            f"the labels of {name} give no amounts, so its numbers were taken for the doses: "
            f"{listed(map(text, left))}. If they are codes, give each its amount, as in {example}"
        )


def about_censoring(grid: Grid, outcome: str, role: str) -> None:
    """For a time to an event that has no column of events. `role` is the prefix of its options."""
    for index in _unused(grid):
        cells = {cell for cell in set(grid.columns[index]) if not is_missing(cell)}
        named = index in grid.header.matching(_EVENT)
        if len(cells) == 2 and (named or {*map(_answer, cells)} == {0, 1}):
            key = (
                "censored" if re.search("cens|cnsr|alive", canonical(grid.name(index))) else "event"
            )
            who = "was censored" if key == "censored" else "had one"
            grid.caution(
                f"{grid.name(index)} was not used, so every {outcome} before the end of follow-up "
                f"counts as an event. If it says who {who}, "
                f"add --column {argument(f'{role}{key}={grid.name(index)}')}; if no column does, "
                f"add --column {argument(f'{role}event=')}"
            )


def about_exposure(grid: Grid, outcome: str) -> None:
    """For a count that has no column of exposure."""
    for index in sorted({*_unused(grid)} & {*grid.header.matching(_TIME_AT_RISK)}):
        cells = {text(cell) for cell in set(grid.columns[index]) if not is_missing(cell)}
        if len(cells) > 1 and all(re.fullmatch(r"[\d.,]+", cell) for cell in cells):
            grid.caution(
                f"{grid.name(index)} was not used, so {outcome} is counted over the same time for "
                f"all. If it is the time at risk, add --column "
                f"exposure={argument(grid.name(index))}; if no column is, add --column exposure="
            )


def about_populations(grid: Grid) -> None:
    for index in sorted({*_unused(grid)} & {*grid.header.matching(_POPULATION)}):
        if (
            "Y" in (cells := set(grid.columns[index]))
            and len(cells) > 1
            and not _has_a_population(grid)
        ):
            name = grid.name(index)
            grid.caution(
                f"rows outside {name} were used too. To leave them out, add --where {name}=Y"
            )


def _has_a_population(grid: Grid) -> bool:
    return not grid.selected.isdisjoint(grid.header.matching(_POPULATION))


def _unused(grid: Grid) -> Iterator[int]:
    return (p for p in range(len(grid.columns)) if p not in grid.used and p not in grid.selected)


def _answer(cell: Cell) -> float | None:
    return {"0": 0.0, "1": 1.0, **ANSWERS}.get(text(cell).casefold().removesuffix(".0"))
