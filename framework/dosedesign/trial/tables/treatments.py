"""What a column that names each row's treatment says of its arm."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from dosedesign.base.errors import InputError
from dosedesign.base.names import canonical, resolve
from dosedesign.trial.tables.arms import amount_in, is_control, is_placebo
from dosedesign.trial.tables.grid import Cell, Grid, argument, listed, text
from dosedesign.trial.tables.numbers import is_missing

_MOST_LABELS = 100

Given = Mapping[Cell, set[Cell]]
"""The doses of each label, with 0 for no drug and nothing for a missing dose."""


def doses_by_treatment(
    grid: Grid, dose: int, treatments: Sequence[int], label: str | None, *, expected: bool
) -> Sequence[Cell]:
    """The column of doses, with control and placebo written in. A control may be `expected`."""
    doses = grid.columns[dose]
    others = [p for p in range(len(grid.columns)) if p not in (dose, *treatments)]
    if label is not None:
        few = [p for p in (*others, dose, *treatments) if len(set(grid.columns[p])) <= _MOST_LABELS]
        cells = {
            text(c): (p, c)
            for p in few
            for c in set(grid.columns[p])
            if p in treatments or isinstance(c, str)
        }
        names = (
            own for p in treatments for c, own in grid.labels.get(p, {}).items() if text(c) == label
        )
        label = next(names, label)
        index, cell = cells[
            resolve(
                label,
                sorted(c for c in cells if re.search(r"[^-.\d]", c) or cells[c][0] in treatments),
                "treatment",
            )
        ]
        doses = _written(grid, doses, index, {cell}, "control")
    for index in (each for each in (*treatments, *others) if each != dose):
        if len(labels := set(grid.columns[index])) > _MOST_LABELS:
            continue
        if index in others and not any(is_control(c) and not _is_bare(c) for c in labels):
            continue
        given: dict[Cell, set[Cell]] = defaultdict(set)
        for own, amount in set(zip(grid.columns[index], doses, strict=True)):
            given[own].add(_amount(amount))
        if index in others and not _names_the_arms(given):
            continue
        placebo = set(filter(is_placebo, given))
        if dosed := {own for own in placebo if given[own] - {0, "control"}}:
            doses = _written(grid, doses, index, dosed, "placebo", guessed=True)
        if not any("control" in amounts for amounts in given.values()):
            doses = _with_control(grid, doses, index, given, expected=expected)
    return doses


def _names_the_arms(given: Given) -> bool:
    """A column under another name does so if it tells placebo, the control and the drug apart."""
    drug = [doses for own, doses in given.items() if not is_control(own) and not is_placebo(own)]
    controls = [doses for own, doses in given.items() if is_control(own)]
    placebo = all(doses <= {0, ""} for own, doses in given.items() if is_placebo(own))
    once = sum(map(len, drug)) == len(set().union(*drug)) and "" not in given
    return (
        placebo
        and once
        and not any(0 in own for own in drug)
        and all(len(own) == 1 for own in controls)
    )


def _with_control(
    grid: Grid, doses: Sequence[Cell], index: int, given: Given, *, expected: bool
) -> Sequence[Cell]:
    # One that has several doses is the other half of a case-control column.
    if named := {n for n in given if is_control(n) and (len(given[n]) == 1 or not _is_bare(n))}:
        alone = all(own in named for own, amounts in given.items() if 0 in amounts)
        if alone and all(_is_bare(own) and given[own] == {0} for own in named):
            words = f"{grid.name(index)} = {text(min(named))} was taken as dose 0"
            say = grid.caution if expected else grid.account.append
            say(f"{words}; if it is an active control, add --control {argument(text(min(named)))}")
            return doses
        active = {own for own in named if not _is_bare(own)} or named
        return _written(grid, doses, index, active, "control")
    undosed, dosed = _odd_ones(given)
    if expected and len(undosed) == 1:
        return _written(grid, doses, index, set(undosed), "control", guessed=True)
    if odd := undosed or dosed:
        doubt = (
            f"{grid.name(index)} = {listed(map(text, odd))} seems to be another treatment than the "
            f"drug. If it is the control, add --control {argument(text(odd[0]))}"
        )
        vague = canonical(grid.name(index)) == "group"
        if undosed or (not vague and (expected or amount_in(odd[0]))):
            raise InputError(f"{doubt}; if it is the drug, add --column treatment=")
        grid.caution(doubt)
    return doses


def _is_bare(label: Cell) -> bool:
    """Laboratories call the untreated group so."""
    return canonical(text(label)).startswith(("control", "ctrl"))


def _amount(cell: Cell) -> Cell:
    if is_missing(cell) or is_control(cell):
        return "control" if is_control(cell) else ""
    return (
        0
        if is_placebo(cell) or re.fullmatch(r"0[.,]?0*\D*", amount_in(cell) or text(cell))
        else cell
    )


def _odd_ones(given: Given) -> tuple[list[Cell], list[Cell]]:
    """Labels with one dose that stand apart from the drug: those with no amount, and the others."""
    stems = {own: re.sub(r"[\d.,]+", "", canonical(text(own))) for own in given if own != ""}
    doses: dict[str, set[Cell]] = defaultdict(set)
    for own, stem in stems.items():
        doses[stem] |= given[own]
    single = sorted((n for n in stems if not is_placebo(n) and len(doses[stems[n]]) == 1), key=text)
    shared = [n for n in single if any(n != other and given[n] <= given[other] for other in stems)]
    undosed = [n for n in single if given[n] == {""} or (given[n] == {0} and n in shared)]
    several = any(len(each - {0, ""}) > 1 for each in doses.values())
    return undosed, [n for n in (single if several else shared) if not given[n] <= {0, ""}]


def _written(
    grid: Grid,
    doses: Sequence[Cell],
    index: int,
    labels: set[Cell],
    arm: str,
    *,
    guessed: bool = False,
) -> list[Cell]:
    grid.used.setdefault(index, "treatment")
    say = grid.caution if guessed else grid.account.append
    what = "the control" if arm == "control" else "dose 0"
    say(f"rows with {grid.name(index)} = {listed(sorted(map(text, labels)))} are {what}")
    return [
        arm if own in labels else cell for own, cell in zip(grid.columns[index], doses, strict=True)
    ]
