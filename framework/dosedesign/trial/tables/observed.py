"""What a table says of each patient's outcome: its value, its censoring and its time at risk."""

from collections.abc import Sequence
from typing import NamedTuple

from dosedesign.base.errors import InputError
from dosedesign.contracts.laws import is_count, is_yes_or_no
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.tables import doubts
from dosedesign.trial.tables.grid import Grid, text
from dosedesign.trial.tables.long_format import Source
from dosedesign.trial.tables.numbers import Numbers, is_missing
from dosedesign.trial.tables.roles import Roles, chosen


class OutcomeReader(NamedTuple):
    """Every list that it gives has an entry for each row of the grid."""

    grid: Grid
    roles: Roles
    numbers: Numbers
    problem: Problem

    def values(self, name: str, source: Source) -> list[float | None]:
        if is_yes_or_no(self.problem.outcomes[name].law):
            return self._events(source.place, name, source.rows)
        values = self.numbers.column(self.grid, source.place, name, source.rows)
        doubts.about_measurements(self.grid, source.place, values)
        return values

    def censored(self, name: str, source: Source) -> list[bool]:
        """From a column that says who was censored, or else one that says who had the event."""
        grid, timed = self.grid, [n for n, o in self.problem.outcomes.items() if o.law.censorable]
        alone, rows = len(timed) == 1 or len(source.rows) < len(grid.lines), self.seen(source)
        for key in ("censored", "event") if name in timed else ():
            if not (indices := self.roles.beside(grid.header, name, key, alone=alone)):
                continue
            index = chosen(grid, indices, f"{name}_{key}")
            # ADaM gives each reason for censoring its own number, and an event 0.
            codes = self.numbers.column(grid, index, "", rows, events=True)
            reasons = key == "censored" and 0 in codes
            flags = codes if reasons else self._events(index, grid.name(index), rows, key)
            for row in (row for row in rows if flags[row] is None):
                remedy = doubts.recoding(grid, index, {str(grid.columns[index][row]): "0"})
                message = f"must be 0 or 1; say what its value means, as in {remedy}"
                raise InputError(message, f"line {grid.lines[row]}, {grid.name(index)}")
            return [bool(flag) if key == "censored" else flag == 0 for flag in flags]
        if name in timed and not self.roles.denies(name, "event", "censored"):
            doubts.about_censoring(grid, name, "" if alone else f"{name}_")
        return []

    def exposure(self, name: str, rows: Sequence[int]) -> list[float | None]:
        """For these rows, which have a value."""
        grid, indices = self.grid, self.exposure_columns(name)
        if not indices:
            if is_count(self.problem.outcomes[name].law) and not self.roles.denies(
                name, "exposure"
            ):
                doubts.about_exposure(grid, name)
            return []
        index = chosen(grid, indices, "exposure")
        times = self.numbers.column(grid, index, grid.name(index), rows)
        for row in (row for row in rows if not (times[row] or 0) > 0):
            message = f"must be above 0 wherever {name} has a value, since it is the time at risk"
            raise InputError(message, f"line {grid.lines[row]}, {grid.name(index)}")
        return times

    def exposure_columns(self, name: str) -> list[int]:
        counts = [n for n, outcome in self.problem.outcomes.items() if is_count(outcome.law)]
        if name in counts:
            return self.roles.beside(self.grid.header, name, "exposure", alone=True)
        if self.roles.stated.get(f"{name}_exposure") or (
            self.roles.stated.get("exposure") and not counts
        ):
            family = self.problem.outcomes[name].family
            raise InputError(
                f"only a count has an exposure, and {name} is a {family} outcome", "column"
            )
        return []

    def seen(self, source: Source) -> list[int]:
        return [row for row in source.rows if not is_missing(self.grid.columns[source.place][row])]

    def _events(
        self, index: int, name: str, rows: Sequence[int], key: str = ""
    ) -> list[float | None]:
        """Of a binary outcome, or of the column beside a time that has this `key`."""
        grid, column = self.grid, self.grid.columns[index]
        values = self.numbers.column(grid, index, name, rows, events=True)
        for row in (r for r in rows if values[r] not in (0, 1) and not is_missing(column[r])):
            remedy = doubts.as_events(grid, index, rows, key if key == "censored" else "an event")
            rule = "must be" if key else "a binary outcome is"
            found = text(column[row])[:40]
            message = f"{rule} 0 or 1, or yes or no, but it has values such as {found}; {remedy}"
            raise InputError(message, f"line {grid.lines[row]}, {name}")
        doubts.about_events(grid, index, rows)
        return values
