"""The data sets of R and SAS, and data frames, with what they declare about their columns."""

import math
import numbers
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dosedesign.base import size_limits
from dosedesign.base.errors import InputError, describe, needs_extra
from dosedesign.base.files.text import FilePath
from dosedesign.trial.tables.grid import Cell, text
from dosedesign.trial.tables.readings import Reading

if TYPE_CHECKING:
    from dosedesign.trial.tables.r_objects import Vector

_R, _SAS = (".rds", ".rda", ".rdata"), (".xpt", ".sas7bdat")
_CARD = 80
"""A transport file is made of records of this many bytes."""


def read_frames(path: FilePath, data: bytes) -> list[Reading] | None:
    """Each data frame, or None if the file is not of these kinds."""
    ending = ".xpt" if data.startswith(b"HEADER RECORD*") else Path(path).suffix.lower()
    if ending not in (*_R, *_SAS):
        return None
    try:
        if ending in _R:
            readings = list(_from_r(data))
        else:
            readings = list(_members(data)) if ending == ".xpt" else [_from_sas(os.fspath(path))]
    except ImportError:
        raise InputError(f"reading {ending} files {needs_extra('data')}") from None
    except (InputError, MemoryError):
        raise
    except Exception as error:
        remedy = "copy it again, or write the table as CSV"
        raise InputError(f"is not a readable {ending} file ({describe(error)}); {remedy}") from None
    if not readings:
        raise InputError("holds no data frame; save one, as with saveRDS(as.data.frame(x), ...)")
    return readings


def _from_r(data: bytes) -> Iterator[Reading]:
    from dosedesign.trial.tables.r_objects import Vector, objects_in

    for name, frame in objects_in(data).items():
        if not isinstance(frame, Vector) or "data.frame" not in frame.attribute("class"):
            continue
        rows = frame.attribute("row.names")
        # Rows that are just numbered are stored as NA and their count.
        count = int(abs(rows[1])) if len(rows) == 2 and rows[0] != rows[0] else len(rows)
        size_limits.enforce(count, size_limits.PATIENTS, "rows")
        columns, labels = [], {}
        for index, column in enumerate(frame.values):
            plain = isinstance(column, Vector) and len(column.values) == count
            columns.append(_r_cells(column) if plain else ["(no plain column)"] * count)
            if plain and isinstance(stated := column.attributes.get("labels"), Vector):
                labels[index] = dict(
                    zip(cells_of(stated.values), stated.attribute("names"), strict=False)
                )
        yield Reading.of_columns(name, frame.attribute("names"), columns, labels)


def _r_cells(column: "Vector") -> list[Cell]:
    """A factor gives its levels as text. What is declared missing is blank."""
    values, kinds = column.values, column.attribute("class")
    if "factor" in kinds:
        levels = [*cells_of(column.attribute("levels")), ""]
        return [levels[code - 1] for code in np.nan_to_num(values).astype(int).tolist()]
    if "integer64" in kinds:
        whole = values.view(values.dtype.byteorder + "i8")
        values = np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
    for low, high in filter(None, [column.attribute("na_range")]):
        values = np.where((values >= low) & (values <= high), np.nan, values)
    missing = set(cells_of(column.attribute("na_values")))
    return (
        ["" if cell in missing else cell for cell in cells_of(values)]
        if missing
        else cells_of(values)
    )


def _members(data: bytes) -> Iterator[Reading]:
    """pyreadstat reads on past a member's end, and stops in silence where a file is cut off."""
    starts = [
        m.start() for m in re.finditer(rb"HEADER RECORD\*{7}MEMB", data) if not m.start() % _CARD
    ]
    for start, end in zip(starts, [*starts[1:], len(data)], strict=True):
        with tempfile.TemporaryDirectory() as folder:
            Path(path := os.path.join(folder, "member.xpt")).write_bytes(
                data[: starts[0]] + data[start:end]
            )
            first_row = data.index(b"HEADER RECORD*******OBS", start) + _CARD
            yield _from_sas(path, data[first_row:end])
    if not starts:
        raise InputError("is no SAS transport file that PROC COPY writes; export it with XPORT")


def _from_sas(path: str, transported: bytes | None = None) -> Reading:
    """`transported` are the rows of a transport file."""
    import pyreadstat

    read = pyreadstat.read_sas7bdat if transported is None else pyreadstat.read_xport
    about = read(path, metadataonly=True, encoding="latin1")[1]
    count = about.number_rows or 0
    if transported is not None:
        count, spare = divmod(len(transported), sum(about.variable_storage_width.values()))
        if (
            len(transported) % _CARD
            or spare >= _CARD
            or transported[len(transported) - spare :].strip()
        ):
            raise InputError(f"is cut off after {count} rows; copy it again")
    size_limits.enforce(count, size_limits.PATIENTS + _CARD, "rows")
    size_limits.enforce(count * about.number_columns, 5 * size_limits.TABLE_CELLS, "cells")
    try:
        frame = read(path)[0]
    except UnicodeDecodeError:
        frame = read(path, encoding="latin1")[0]  # A transport file states no encoding.
    names = [re.sub(r"_duplicated\d+$", "", name) for name in frame.columns]
    columns = [cells_of(frame[name]) for name in frame.columns]
    return Reading.of_columns(about.table_name or "", names, columns, {})


def cells_of(values: Iterable[Any]) -> list[Cell]:
    """From a column of a data frame, or any sequence."""
    own: Iterable[Any] = values.tolist() if hasattr(values, "tolist") else values
    cells = [
        x.strip() if type(x) is str else x if type(x) is float and x == x else _cell(x) for x in own
    ]
    return list(map(text, cells)) if str(getattr(values, "dtype", "")) == "category" else cells


def _cell(value: Any) -> Cell:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None or str(value) in ("<NA>", "NaT") else str(value).strip()
