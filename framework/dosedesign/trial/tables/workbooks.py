"""The cells of an xlsx workbook, as its sheets show them."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from typing import IO, Any
from xml.etree.ElementTree import iterparse

import openpyxl
from openpyxl.utils import range_boundaries

from dosedesign.base import size_limits
from dosedesign.base.errors import InputError, describe
from dosedesign.trial.tables.grid import Cell
from dosedesign.trial.tables.readings import Reading

_OVER_A_COLUMN = re.compile(
    r"=(?:ROUND\()?(?:SUM|AVERAGE|MEDIAN|STDEV|SUBTOTAL|COUNT|MIN|MAX)[A-Z.]*\((?:\d+,)?"
    r"\$?([A-Z]+)\$?\d+:\$?\1\$?(\d+)\)(?:,\d+\))?"
)


def read_sheets(data: bytes) -> list[Reading]:
    """What is not a number is text, to be refused if needed."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(entry.file_size for entry in archive.infolist())
        size_limits.enforce(unpacked, 4 * size_limits.TABLE_BYTES, "bytes when unpacked")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no values.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            sheets = zip(values.worksheets, formulas.worksheets, strict=True)
            return [_reading(sheet, typed, archive) for sheet, typed in sheets]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"is not a readable .xlsx workbook ({describe(error)}); save it again"
        ) from None


def _reading(sheet: Any, typed: Any, archive: zipfile.ZipFile) -> Reading:
    # Some programs write wrong dimensions, which would cut rows off.
    sheet.reset_dimensions()
    typed.reset_dimensions()
    rows: list[list[Cell]] = []
    marks: dict[str, set[int]] = defaultdict(set)
    cells = 0
    for row, formulas in zip(sheet.iter_rows(), typed.iter_rows(values_only=True), strict=True):
        cells += len(row) + 1
        size_limits.enforce(cells, size_limits.TABLE_CELLS, "cells")
        rows.append([_cell(cell, formula) for cell, formula in zip(row, formulas, strict=True)])
        filled = [cell for cell in row if cell.value is not None]
        if filled and all(cell.font.strike for cell in filled):
            marks["struck through"].add(len(rows))
        for cell, formula in zip(row, formulas, strict=True):
            over = isinstance(formula, str) and _OVER_A_COLUMN.fullmatch(formula)
            if over and over[1] == cell.column_letter:
                marks["a formula there sums up its column"].add(len(rows))
    with archive.open(sheet._worksheet_path) as source:
        marks["hidden"], merged = _layout(source)
    for left, top, _, bottom in merged:
        # Cells merged downwards hold for each row. Those merged across are titles.
        for below in rows[top:bottom] if top <= len(rows) and left <= len(rows[top - 1]) else ():
            below += [""] * (left - len(below))
            below[left - 1] = rows[top - 1][left - 1]
    shown = list(enumerate(rows, start=1)) if any(map(any, rows)) else []
    return Reading(shown, sheet.title, sheet.sheet_state != "visible", marks)


def _layout(source: IO[bytes]) -> tuple[set[int], list[tuple[int, int, int, int]]]:
    """The hidden rows and the merged ranges, which openpyxl's streaming reader passes over."""
    hidden, merged, line = set(), [], 0
    for _, element in iterparse(source):
        if element.tag.endswith("}row"):
            line = int(float(element.get("r", line + 1)))
            if element.get("hidden") in ("1", "true") or element.get("ht") == "0":
                hidden.add(line)
            element.clear()
        elif element.tag.endswith("}mergeCell"):
            merged.append(range_boundaries(element.get("ref")))
    return hidden, merged


def _cell(cell: Any, formula: object) -> Cell:
    if isinstance(cell.value, int | float) and not isinstance(cell.value, bool):
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
            return f"{100 * cell.value:.14e}%"
        return float(cell.value)
    if cell.value is None:
        # A formula that was never computed must not pass for a missing value.
        return "" if formula is None or cell.data_type == "str" else str(formula)
    return str(cell.value).strip()
