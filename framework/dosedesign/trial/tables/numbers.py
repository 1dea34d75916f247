"""Numbers in table cells, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property

from dosedesign.base.errors import InputError, warn
from dosedesign.trial.tables.grid import Cell, Grid, argument

MISSING = frozenset(
    {"", ".", "-", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "#n/a", "nan", "null", "none"}
)

_PLAIN = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]+)?(?:e[-+]?[0-9]{1,2})?")
ANSWERS = dict.fromkeys(("y", "yes", "true"), 1.0) | dict.fromkeys(("n", "no", "false"), 0.0)
_SHAPES = {
    mark: re.compile(
        rf"[-+]?(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other} '\u2019][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?(?:e[-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in MISSING


class Numbers:
    """Reads a table's cells. `1,234` alone could be two numbers, so the other cells decide."""

    def __init__(self, grid: Grid, indices: Iterable[int]) -> None:
        """The cells in these columns are the evidence."""
        self._delimiter, self._noted = grid.delimiter, False
        self._columns = [grid.columns[index] for index in set(indices)]

    @cached_property
    def _marks(self) -> set[str]:
        cells = {cell for column in self._columns for cell in column if isinstance(cell, str)}
        readings = (_readings(re.sub(r"\s*[^\W\d]{2}.*", "", cell)) for cell in cells)
        return {mark for each in readings if len(each) == 1 for mark in each}

    @cached_property
    def _only_points(self) -> bool:
        """Whether a point can only mark decimals."""
        commas = any("," in c for column in self._columns for c in column if isinstance(c, str))
        return not commas and self._delimiter != ";"

    def column(
        self,
        grid: Grid,
        index: int,
        name: str,
        rows: Iterable[int] | None = None,
        *,
        events: bool = False,
    ) -> list[float | None]:
        """Of data, and only in these `rows`. `events` may be yes and no; other words give None."""
        cells, plain = grid.columns[index], self._only_points
        values: list[float | None] = [None] * len(cells)
        for row in range(len(cells)) if rows is None else rows:
            cell = cells[row]
            if not isinstance(cell, str) or (plain and _PLAIN.fullmatch(cell)):
                values[row] = float(cell)
            elif events and not _readings(cell):
                values[row] = ANSWERS.get(cell.casefold())
            elif cell.endswith("%"):
                raise InputError(
                    f"'{name}' has values with %, which could mean 5 or 0.05; write plain numbers"
                )
            else:
                try:
                    values[row] = self.read(cell, f"line {grid.lines[row]}, {name}")
                except InputError as error:
                    option = argument(f"{grid.name(index)}:{cell}=")
                    error.message += "" if _readings(cell) else f", or add --recode {option}"
                    raise
        return values

    def read(self, cell: Cell, index: str) -> float | None:
        """The number, or None if it is missing. `25%` is 0.25."""
        if is_missing(cell):
            return None
        readings = _readings(cell) if isinstance(cell, str) else {".": cell}
        values = set(readings.values())
        if not values or not all(map(math.isfinite, values)):
            remedy = "write a plain number, or NA if it is missing"
            raise InputError(f"'{str(cell)[:40]}' is not a finite number; {remedy}", index)
        return values.pop() if len(values) == 1 else readings[self._mark(str(cell), index)]

    def _mark(self, cell: str, index: str) -> str:
        own = "," if "," in cell else "."
        if len(self._marks) == 1:
            [mark] = self._marks
            if mark != own and not self._noted:
                self._noted = True
                warn(f"{index}: the '{own}' in '{cell}' was read as separating thousands")
            return mark
        if own == ("," if self._delimiter == ";" else ".") and (not self._marks or own == "."):
            return own
        raise InputError(
            f"in '{cell}' the '{own}' could mark decimals or thousands; "
            "write all numbers with one decimal mark and without thousands separators",
            index,
        )


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    if len(cell) > 100 or re.search("[\u00b2\u00b3\u00b9\u2070-\u209f]", cell):
        return {}  # Normalizing would turn an exponent into a digit.
    text = unicodedata.normalize("NFKC", cell).casefold().replace("\N{MINUS SIGN}", "-")
    text = text.strip("\u200b\ufeff\u200e").removeprefix("'")
    scale = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").strip()
    return {
        mark: float(re.sub(rf"[^-+e0-9{mark}]", "", text).replace(",", ".")) / scale
        for mark, shape in _SHAPES.items()
        if shape.fullmatch(text) and re.match(r"[-+]?[.,]?[0-9]", text)
    }
