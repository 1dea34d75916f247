"""Rows that stand among a table's data but are none: comments, totals and other summaries.

A word alone proves nothing: N is an answer, SD a response, and "total" a kind of surgery. It counts
only where a patient's row would have a dose or a name.
"""

import itertools
import re
from collections.abc import Callable, Collection, Sequence

from dosedesign.trial.tables.grid import Cell, Grid, argument, listed, text

_TOTAL = re.compile(r"(?:sub|grand)?totals?|sums?|overall|gesamt|summe")
_SUMMARY = re.compile(
    rf"{_TOTAL.pattern}|means?|averages?|avg|medians?|summary|std|stdev|stddev|dev|deviation"
    r"|variance|pooled|mittelwert|moyenne"
)
_ABBREVIATION = re.compile(r"n|sd|se|sem|cv|ci|iqr|min(?:imum)?|max(?:imum)?|all|count|range|error")
_COMMENT = re.compile(r"//|#(?!N/A$|[A-Z/0]+[!?]$|#*$)")
"""Not a spreadsheet's error, which stands for a value."""


def drop_comments(grid: Grid, needed: Collection[int], subjects: Collection[int] = ()) -> None:
    """`needed` are the columns that must hold numbers."""
    comments, first_is_full = set[int](), "" not in grid.columns[0]
    for index, column in enumerate(grid.columns):
        # A comment starts its row, so a later column needs no search if the first is full.
        if index and index not in needed and first_is_full:
            continue
        rows = _rows(column, {c for c in set(column) if isinstance(c, str) and _COMMENT.match(c)})
        if index not in needed:
            rows = {row for row in rows if not any(c[row] != "" for c in grid.columns[:index])}
            # Patients may be called #1, #2 and so on, and a remark may start with anything.
            names_rows = index in subjects or _numbers_the_rows(column, rows)
            if not names_rows or 2 * len(rows) > len(column):
                rows = {row for row in rows if all(grid.columns[p][row] == "" for p in needed)}
        comments |= rows
    grid.leave_out(comments, "commented out")


def drop_totals(grid: Grid, dose: int, amounts: list[float | None]) -> list[float | None]:
    """Of a design, whose arms may well be called median or maximum. Returns the other amounts."""
    whole, totals = sum(filter(None, amounts)), set()
    for index, column in enumerate(grid.columns):
        for row, cell in enumerate(column):
            words = _words(cell)
            if any(map(_TOTAL.fullmatch, words)) or words[:1] == ["all"]:
                sums_the_others = abs(2 * (amounts[row] or 0) - whole) < 0.02 * whole
                lacks_a_dose = index == dose or grid.columns[dose][row] == ""
                totals |= {row} if sums_the_others or lacks_a_dose else set()
    grid.leave_out(totals, "a total")
    return [amount for row, amount in enumerate(amounts) if row not in totals]


def drop_summaries(grid: Grid, dose: int, subjects: Collection[int]) -> None:
    summaries = _without_a_dose(grid, dose, subjects) | _without_a_name(grid, subjects)
    if dose and not subjects:
        summaries |= _labelled_in_the_margin(grid, dose)
    grid.leave_out(summaries, f"summaries of other rows ({listed(sorted({*summaries.values()}))})")


def _without_a_dose(grid: Grid, dose: int, subjects: Collection[int]) -> dict[int, str]:
    """A label stands in place of the dose, or elsewhere in a row that has none."""
    doses = grid.columns[dose]
    found = _labels_in(grid, _rows(doses, {""}), _is_summary_label)
    for label in filter(_is_summary_label, arms := set(doses)):
        rows = _rows(doses, {label})
        # An arm that is called "Max" has patients one after another, or more than a summary would.
        if len(rows) <= len(arms) and not any(row + 1 in rows for row in rows):
            found |= dict.fromkeys(rows, text(label))
    return {row: label for row, label in found.items() if not _has_a_name(grid, row, subjects)}


def _without_a_name(grid: Grid, subjects: Collection[int]) -> dict[int, str]:
    """A label stands in place of the patient's name, or elsewhere in a row that has none."""
    found: dict[int, str] = {}
    for names in (grid.columns[index] for index in subjects):
        labels = set(filter(_is_summary_label, set(names)))
        rows = _rows(names, labels)
        # Among names that are numbered, even SD is no one's initials.
        if not all(map(_has_a_digit, set(names) - labels - {""})):
            rows = _in_a_block_with(_rows(names, set(filter(_is_summary_word, labels))), rows)
        found |= {row: text(names[row]) for row in rows}
        if 2 * names.count("") < len(names):
            found |= _labels_in(grid, _rows(names, {""}), _is_summary_word)
    return {row: label for row, label in found.items() if not _has_a_name(grid, row, subjects)}


def _labelled_in_the_margin(grid: Grid, dose: int) -> dict[int, str]:
    """Without patients' names: a label closes an arm, in a first column that only numbers rows."""
    margin, doses = grid.columns[0], grid.columns[dose]
    labelled = _rows(margin, set(filter(_is_summary_label, set(margin))))
    closing = (r for r in labelled if r + 1 in labelled or doses[r + 1 : r + 2] != doses[r : r + 1])
    rows = _in_a_block_with([row for row in closing if _is_summary_word(margin[row])], labelled)
    found = {row: text(margin[row]) for row in sorted(rows)}
    if not grid.header.names[0] or _numbers_the_rows(margin, labelled):
        return found
    if found and margin.count("") + len(found) == len(margin):
        grid.caution(
            f"kept line {listed(str(grid.lines[row]) for row in found)} as patients, although "
            f"{grid.name(0)} says {listed(dict.fromkeys(found.values()))}. If they are summaries, "
            f"add --where {argument(grid.name(0))}="
        )
    return {}


def _labels_in(grid: Grid, rows: Collection[int], test: Callable[[Cell], bool]) -> dict[int, str]:
    return {row: text(own[row]) for row in rows for own in grid.columns if test(own[row])}


def _has_a_name(grid: Grid, row: int, subjects: Collection[int]) -> bool:
    names = (grid.columns[index][row] for index in subjects)
    return any(name != "" and not _is_summary_label(name) for name in names)


def _in_a_block_with(certain: Collection[int], labelled: Collection[int]) -> set[int]:
    """Summaries come together, as Mean with SD and N below it."""
    block = set(certain)
    while more := {row + step for row in block for step in (-1, 1)} & {*labelled} - block:
        block |= more
    return block


def _numbers_the_rows(column: Sequence[Cell], apart: Collection[int]) -> bool:
    """Whether most cells end in a number that is one more than in the row above."""
    ends = (re.search(r"\d+$", text(cell)) for cell in column if apart)
    steps = sum(int(a[0]) + 1 == int(b[0]) for a, b in itertools.pairwise(ends) if a and b)
    return 2 * steps > len(column) - len(apart) > 2


def _is_summary_word(cell: Cell) -> bool:
    return any(map(_SUMMARY.fullmatch, _words(cell)))


def _is_summary_label(cell: Cell) -> bool:
    """A summary word, or an abbreviation as in "SD placebo" but not in a name such as N01."""
    words = _words(cell)
    abbreviated = any(map(_ABBREVIATION.fullmatch, [*words, "".join(words)]))
    return _is_summary_word(cell) or (abbreviated and not _has_a_digit(cell))


def _words(cell: Cell) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", cell[:40].casefold()) if isinstance(cell, str) else []


def _has_a_digit(cell: Cell) -> bool:
    return bool(re.search(r"\d", text(cell)))


def _rows(column: Sequence[Cell], cells: Collection[Cell]) -> set[int]:
    return {row for row, cell in enumerate(column if cells else ()) if cell in cells}
