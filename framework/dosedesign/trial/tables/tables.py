"""The one reader of tables, as people, spreadsheets, SAS and R save them."""

import itertools
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

from dosedesign.base import size_limits
from dosedesign.base.errors import InputError
from dosedesign.base.files.text import FilePath, read_bytes
from dosedesign.base.names import resolve
from dosedesign.trial.tables import statistical
from dosedesign.trial.tables.grid import Cell, Grid, Header, listed
from dosedesign.trial.tables.readings import Reading, text_readings

_HEADER_ROWS = 60
"""How far down the header may stand."""


class Wanted(NamedTuple):
    """How to know a table's header."""

    found: Callable[[Header], Sequence[bool]]
    """Which of the needed columns it has."""
    needs: str
    reserved: Collection[str]
    remedy: str = ""
    """For a table that lacks some."""
    choice: str = ""
    """How to name a sheet, if one can."""


class _Headed(NamedTuple):
    reading: Reading
    line: int
    header: Header
    found: Sequence[bool]
    rows: Iterable[tuple[int, Sequence[Cell]]]


def read_grid(path: FilePath, wanted: Wanted, sheet: str | None = None) -> Grid:
    """The cells below the first row that is the wanted header."""
    data = read_bytes(path, size_limits.TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or encrypted Excel file; save it as plain .xlsx or .csv")
    if data.startswith(b"PK\x03\x04"):
        from dosedesign.trial.tables.workbooks import read_sheets

        return _from_sheets(read_sheets(data), wanted, sheet, os.fspath(path))
    if (frames := statistical.read_frames(path, data)) is not None:
        return _from_sheets(frames, wanted, sheet, os.fspath(path))
    if sheet is not None:
        raise InputError("is a text file, which has no sheets; leave the sheet's name out")
    candidates = []
    for reading in text_readings(data):
        candidates.append(_headed(reading, wanted))
        if all(candidates[-1].found):
            return _grid(candidates[-1], os.fspath(path))
    raise _no_header([each.header for each in candidates], wanted)


def _no_header(nearest: Sequence[Header], wanted: Wanted) -> InputError:
    header = max(nearest, key=lambda each: sum(wanted.found(each)), default=Header(()))
    seen = ""
    if any(wanted.found(header)):
        seen = f"; the nearest row has {listed(filter(None, header.names), 30)}"
    return InputError(f"needs a header row with the columns {wanted.needs}{seen}{wanted.remedy}")


def _headed(reading: Reading, wanted: Wanted) -> _Headed:
    """The header, or else the row that is most like it."""
    rows = iter(reading.rows)
    best = _Headed(reading, 0, Header(()), [False], rows)
    for line, row in itertools.islice(rows, _HEADER_ROWS):
        found = wanted.found(header := Header(row, wanted.reserved))
        if sum(found) > sum(best.found):
            best = _Headed(reading, line, header, found, rows)
        if all(found):
            break
    return best


def _from_sheets(sheets: Sequence[Reading], wanted: Wanted, name: str | None, source: str) -> Grid:
    chosen = [each for each in sheets if not each.hidden]
    if name is not None:
        name = resolve(name, [each.name for each in sheets], "sheet")
        chosen = [each for each in sheets if each.name == name]
    candidates = [_headed(each, wanted) for each in chosen]
    complete = [each for each in candidates if all(each.found)]
    if not complete:
        raise _no_header([each.header for each in candidates], wanted)
    if len(complete) > 1:
        names = " and ".join(f"'{each.reading.name}'" for each in complete)
        raise InputError(
            f"the sheets {names} each hold such a table; {wanted.choice or 'keep one'}"
        )
    own, grid = complete[0].reading, _grid(complete[0], source)
    for near in (each for each in candidates if not all(each.found) and _has_numbers(each)):
        doubt = (
            f"the sheet '{own.name}' has the table, but '{near.reading.name}' has a similar one, "
            f"with {listed(filter(None, near.header.names))}"
        )
        if wanted.choice:
            raise InputError(f"{doubt}; put them on one sheet, or {wanted.choice}")
        grid.caution(f"{doubt}, which was not used")
    if others := [f"'{each.name}'" for each in sheets if each is not own and each.rows]:
        grid.account.append(f"read the sheet '{own.name}', and not {listed(others)}")
    return grid


def _has_numbers(candidate: _Headed) -> bool:
    below = (row for line, row in candidate.reading.rows if line > candidate.line)
    numeric = (row for row in below if any(isinstance(cell, float) for cell in row))
    return any(candidate.found) and len(list(itertools.islice(numeric, 2))) == 2


def grid_of_columns(header: Header, columns: Sequence[Sequence[Cell]], **keys: Any) -> Grid:
    """Of a data frame, whose columns have types."""
    grid = Grid(header, list(range(1, len(columns[0]) + 1)), list(columns), **keys)
    grid.typed = _text_columns(grid)
    blank = {
        row
        for row, cell in enumerate(columns[0])
        if cell == "" and not any(c[row] != "" for c in columns)
    }
    if blank:
        grid.keep([row not in blank for row in range(len(grid.lines))])
    return grid


def _text_columns(grid: Grid) -> set[int]:
    return {p for p, column in enumerate(grid.columns) if float not in set(map(type, column))}


def _grid(candidate: _Headed, source: str) -> Grid:
    reading, header = candidate.reading, candidate.header
    if reading.columns and reading.columns[0] and not candidate.line:
        return grid_of_columns(header, reading.columns, source=source, labels=reading.labels)
    lines, rows, first = [], [], header.names[0]
    for line, row in candidate.rows:
        if row.count("") < len(row) and (row[0] != first or list(row) != header.names):
            lines.append(line)
            rows.append(row)
            if len(rows) > 2 * size_limits.PATIENTS:
                size_limits.enforce(len(rows), size_limits.PATIENTS, "rows")
    if not rows:
        raise InputError("has no rows below its header")
    size_limits.enforce(len(rows), size_limits.PATIENTS, "rows")
    width, account = len(header.names), []
    if reading.has_row_names(width, lines, rows):
        rows = [row[1:] for row in rows]
        account.append("the first cell of each row has no header, and was taken for R's row name")
    widest = max(map(len, rows))
    for line, row in zip(lines, rows, strict=True) if reading.delimiter and widest > width else ():
        if any(row[width:]) and not str(row[0]).startswith("#"):
            raise InputError(
                "has more cells than the header; if numbers have decimal commas, "
                "separate the columns with semicolons",
                f"line {line}",
            )
    size_limits.enforce(max(width, widest) * len(rows), 5 * size_limits.TABLE_CELLS, "cells")
    columns: list[Sequence[Cell]] = [*map(list, itertools.zip_longest(*rows, fillvalue=""))]
    columns += [[""] * len(rows)] * (width - len(columns))
    header.names += [""] * (len(columns) - width)
    grid = Grid(header, lines, columns, reading.delimiter, source, account)
    grid.typed = set() if reading.delimiter else _text_columns(grid)
    for reason, marked in reading.marks.items():
        grid.leave_out({row for row, line in enumerate(grid.lines) if line in marked}, reason)
    return grid
