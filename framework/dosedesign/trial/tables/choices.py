"""What the user or the file says about a table's values: recodings, selections and value labels."""

import re
from collections.abc import Collection, Mapping, Sequence

from dosedesign.base.errors import InputError, under
from dosedesign.base.names import canonical
from dosedesign.trial.tables.arms import amount_in, is_control, is_placebo
from dosedesign.trial.tables.grid import Cell, Grid, listed, text
from dosedesign.trial.tables.numbers import ANSWERS, is_missing


def recode(grid: Grid, index: int, changes: Mapping[Cell, Cell]) -> None:
    """All at once, so that two values can change places."""
    with under("recode"):
        new = {cell: changes[old] for old in changes for cell in _matching(grid, index, old)}
    new |= {old: value for old, value in changes.items() if old in new}  # Y and y may differ.
    # As text, a new value cannot be taken for one of the file's labelled codes.
    grid.columns[index] = [text(new[cell]) if cell in new else cell for cell in grid.columns[index]]
    grid.recoded.add(index)
    pairs = (f"{text(old) or 'blanks'} as {text(new) or 'missing'}" for old, new in changes.items())
    grid.account.append(f"in {grid.name(index)}, read {listed(pairs, 12)}")


def select(grid: Grid, place: int, values: Sequence[Cell]) -> None:
    with under("where"):
        accepted = {cell for value in values for cell in _matching(grid, place, value)}
    before, words = len(grid.lines), " or ".join(map(text, values))
    grid.keep([cell in accepted for cell in grid.columns[place]])
    grid.account.append(
        f"kept {len(grid.lines)} of {before} rows, with {grid.name(place)} = {words}"
    )
    grid.selected.add(place)


def apply_labels(grid: Grid, doses: Collection[int], numeric: Collection[int]) -> None:
    """A code stands for its label, unless a number is needed there and the label gives none."""
    for index, labels in grid.labels.items():
        present = {cell for cell in set(grid.columns[index]) if not is_missing(cell)}
        own = {code: label for code, label in labels.items() if code in present}
        if index in doses:
            arms = {c: label for c, label in own.items() if is_control(label) or is_placebo(label)}
            amounts = all(amount_in(f"{own[code]} mg") for code in own.keys() - arms.keys())
            own = own if amounts else arms
        elif index in numeric:
            own = own if all(label.casefold() in ANSWERS for label in own.values()) else {}
        elif not all(isinstance(cell, str) for cell in present - own.keys()):
            own = {}
        if own:
            grid.columns[index] = [own.get(cell, cell) for cell in grid.columns[index]]
            grid.typed.add(index)


def _matching(grid: Grid, index: int, value: Cell) -> list[Cell]:
    """The cells with this value or this label, however it is spelled."""
    cells, labels = dict.fromkeys(grid.columns[index]), grid.labels.get(index, {})
    found = [c for c in cells if _spelled(value) in map(_spelled, (c, labels.get(c, c)))]
    if text(value) == "":
        found = found or list(filter(is_missing, cells))
    if not found:
        there = listed((labels.get(cell) or text(cell) for cell in cells if cell != ""), 20)
        raise InputError(f"no row has {grid.name(index)} = {text(value)}; it has {there}")
    return found


def _spelled(cell: Cell) -> str:
    return re.sub(r"^(-?\d+)\.0*$", r"\1", canonical(text(cell)))
