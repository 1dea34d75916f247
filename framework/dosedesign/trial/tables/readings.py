"""The ways to see a file as rows: a sheet, or an encoding with a delimiter."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from dosedesign.base.errors import InputError
from dosedesign.base.files.text import CODE_PAGES, decode_unicode, tidied
from dosedesign.trial.tables.grid import Cell

Rows: TypeAlias = Iterable[tuple[int, Sequence[Cell]]]


class Reading(NamedTuple):
    rows: Rows
    """Each with its line."""
    name: str = ""
    hidden: bool = False
    marks: Mapping[str, Collection[int]] = {}
    """The lines that are not to be used, by the reason."""
    delimiter: str = ""
    text: str = ""
    columns: Sequence[Sequence[Cell]] = ()
    """Of a data frame, whose `rows` are then just its header and its first rows."""
    labels: Mapping[int, Mapping[Cell, str]] = {}

    @classmethod
    def of_columns(
        cls,
        name: str,
        header: Sequence[str],
        columns: Sequence[Sequence[Cell]],
        labels: Mapping[int, Mapping[Cell, str]],
    ) -> "Reading":
        first = zip(*(column[:2] for column in columns), strict=True)
        return cls(list(enumerate([header, *first])), name, columns=columns, labels=labels)

    def has_row_names(
        self, width: int, lines: Sequence[int], rows: Sequence[Sequence[Cell]]
    ) -> bool:
        """R's write.table gives them no header. But a stray delimiter also makes a row longer."""
        if not self.delimiter or any(len(row) != width + 1 for row in rows):
            return False
        first = self.text.split("\n", lines[0])[lines[0] - 1].strip(" ")
        if len({row[0] for row in rows}) < len(rows):
            return False
        last = [str(row[-1]) for row in rows]
        if first.startswith('"'):
            return any(last) or not first.endswith(self.delimiter)
        return any(last) and not (self.delimiter == "," and all(map(str.isdigit, last)))


def text_readings(data: bytes) -> Iterator[Reading]:
    """A code page need not be guessed: in the right one, the header reads as wanted."""
    unicode = decode_unicode(data)
    texts = (
        [unicode]
        if unicode is not None
        else (tidied(data.decode(page, "replace")) for page in (*CODE_PAGES, "mac_roman", "cp850"))
    )
    for text in texts:
        for delimiter in ",;\t| ":
            yield Reading(_split(text, delimiter), delimiter=delimiter, text=text)


def _split(text: str, delimiter: str) -> Rows:
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    # R's write.table puts a backslash before a quote in a cell.
    escape = "\\" if text.startswith('"') and re.search(r'\\"[^"\n]*\\"', text) else None
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, escapechar=escape)
    try:
        last = 0
        for row in reader:
            if reader.line_num - last > 1 and any(
                cell.endswith("\n") and cell.count(delimiter) > 1 for cell in row
            ):
                raise InputError(
                    "a quote is opened and swallows the rows below; close it", f"line {last + 1}"
                )
            last = reader.line_num
            yield last, tuple(map(str.strip, row))
    except csv.Error as error:
        raise InputError(
            f"cannot be read as a table ({error})", f"line {reader.line_num}"
        ) from None
