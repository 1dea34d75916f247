"""Where each outcome's values stand: in a column of its own, or in the rows of one parameter."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dosedesign.base.errors import InputError
from dosedesign.base.names import canonical
from dosedesign.trial.tables.grid import Cell, Grid, argument, listed, text
from dosedesign.trial.tables.roles import Roles, chosen


class Source(NamedTuple):
    place: int
    rows: Sequence[int]


def sources(grid: Grid, roles: Roles) -> dict[str, Source]:
    header, everyone = grid.header, range(len(grid.lines))
    kinds = roles.general(header, "parameter")
    codes = {canonical(text(c)): (p, c) for p in reversed(kinds) for c in set(grid.columns[p])}
    found = {}
    for name in roles.outcomes:
        indices, stated, code = roles.places(header, name), roles.stated.get(name), name
        if stated and not indices:
            code, _, column = (
                (stated, "", "") if canonical(stated) in codes else stated.rpartition(":")
            )
            indices = header.exactly(column) if code and column else []
        rows: Sequence[int] = everyone
        if canonical(code) in codes and (stated or not indices):
            index, cell = codes[canonical(code)]
            rows = [row for row, own in enumerate(grid.columns[index]) if own == cell]
            grid.used.setdefault(index, "parameter")
        elif code != name or (not indices and (len(roles.outcomes) > 1 or _several(grid, kinds))):
            raise _unmatched(grid, kinds, name, stated or name)
        if not (candidates := indices or roles.general(header, "value")):
            raise _unmatched(grid, kinds, name, stated or name)
        found[name] = Source(chosen(grid, candidates, name if indices else "value"), rows)
    for first, second in ((a, b) for a in found for b in found if a < b and found[a] == found[b]):
        raise _unmatched(grid, kinds, second, f"{second}, apart from {first}")
    return found


def _several(grid: Grid, indices: Sequence[int]) -> bool:
    return any(len(set(grid.columns[index])) > 1 for index in indices)


def _unmatched(grid: Grid, kinds: Sequence[int], name: str, sought: str) -> InputError:
    if not kinds:
        return InputError(f"has no column for {sought}; it has {listed(grid.header.names, 30)}")
    levels = list(dict.fromkeys(map(text, grid.columns[kinds[0]])))
    return InputError(
        f"has no column or parameter for {sought}. {grid.name(kinds[0])} has {listed(levels, 12)}: "
        f"say which it is, as in --column {argument(name)}={argument(levels[0])}"
    )


def by_patient(
    grid: Grid, found: Mapping[str, Source], subject: int | None, constant: Sequence[int]
) -> tuple[Sequence[int], dict[str, Sequence[int | None]]]:
    """Each patient's first row, and each outcome's row for that patient if there is one."""
    first, *others = (source.rows for source in found.values())
    if all(rows == first for rows in others):
        return first, dict.fromkeys(found, first)
    if subject is None:
        raise InputError("has one row for each parameter; say whose with --column subject=NAME")
    names = grid.columns[subject]
    leads: dict[Cell, int] = {}
    for row in sorted({row for source in found.values() for row in source.rows}):
        lead = leads.setdefault(names[row], row)
        for index in (p for p in constant if grid.columns[p][row] != grid.columns[p][lead]):
            raise InputError(
                f"{grid.name(subject)} {text(names[row])} has another {grid.name(index)} than on "
                f"line {grid.lines[lead]}; a patient has one",
                f"line {grid.lines[row]}",
            )
    indices = {name: {names[row]: row for row in each.rows} for name, each in found.items()}
    if any(len(indices[name]) < len(each.rows) for name, each in found.items()):
        raise InputError(f"{grid.name(subject)} does not tell the patients apart; give each a name")
    return [*leads.values()], {name: [*map(own.get, leads)] for name, own in indices.items()}
