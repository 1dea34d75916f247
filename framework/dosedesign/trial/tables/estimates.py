"""Tables of another program's estimates for the arms, and of their covariance."""

import os
import re
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

from dosedesign.base.errors import InputError, inside
from dosedesign.trial.data import Data, Summary
from dosedesign.trial.problem.allocation import Arm, arm_name
from dosedesign.trial.problem.outcome import Outcome
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.tables.arms import is_placebo
from dosedesign.trial.tables.grid import Header, listed, text
from dosedesign.trial.tables.numbers import Numbers
from dosedesign.trial.tables.tables import Wanted, read_grid
from dosedesign.trial.tables.trial_data import load_data

_ONE_NUMBER = re.compile(r"[^\d-]*(-?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)\D*", re.IGNORECASE)
"""As in 10, 10 mg, or R's dose10."""


def load_estimates(source: Any, problem: Problem, name: str, **reading: Any) -> Data:
    """One outcome's, as plain numbers whatever its family: they are on the scale of the link."""
    level = Outcome(formula="level", parameters={"level": 0}, sd=1)
    control: Any = None if problem.control is None else {}
    plain = Problem(doses=problem.doses, outcomes={name: level}, control=control)
    stated = dict(reading.pop("columns", None) or {})
    roles = {key: stated.pop(key, stated.pop(f"{name}_{key}", None)) for key in ("mean", "n", "se")}
    estimate = stated.pop(name, roles["mean"])

    def column(*names: str) -> Data:
        """The first of them that the table has. Each is read alone, since any may be absent."""
        errors = []
        for each in names:
            try:
                columns = {**stated, name: each, "n": "", "sd": "", "se": ""}
                return load_data(source, plain, columns=columns, **reading)
            except InputError as error:
                errors.append(error)
        raise errors[0]

    data = column(estimate) if estimate else column(name, f"{name}_mean", "mean", "estimate")
    beside = {}
    for key in (key for key in ("n", "se") if roles[key] != ""):
        named = roles[key]
        with nullcontext() if named else suppress(InputError):
            found = column(named) if named else column(f"{name}_{key}", key)
            beside[key] = [value or None for value in found.outcomes[name]]
    account = [f"{len(data.doses)} estimates{''.join(f', with {key}' for key in beside)}"]
    account += [line for line in data.account if not line.startswith(f"{len(data.doses)} patients")]
    return replace(data, summaries={name: Summary(**beside)}, account=account)


def read_covariance(source: Any, arms: Sequence[Arm]) -> list[list[float]]:
    """A file or a data frame whose first row and column name the arms, in the order of `arms`."""
    if not isinstance(source, str | os.PathLike):
        rows, columns = (list(map(str, each)) for each in (source.index, source.columns))
        return _ordered(rows, columns, source.to_numpy(dtype=float).T.tolist(), arms)
    wanted = Wanted(_names_arms, "of the arms, named by their doses", ())
    with inside(os.fspath(source)):
        grid = read_grid(source, wanted)
        filled = (any(cell != "" for cell in column) for column in grid.columns)
        indices = [index for index, own in enumerate(filled) if own]
        rows = (
            list(map(text, grid.columns[indices.pop(0)])) if len(indices) > len(grid.lines) else []
        )
        numbers, names = Numbers(grid, indices), [grid.header.names[index] for index in indices]
        cells = [numbers.column(grid, index, grid.name(index)) for index in indices]
        if len(cells) != len(grid.lines):
            raise InputError(
                f"must be square, but has {len(grid.lines)} rows of {len(cells)} cells"
            )
        return _ordered(rows or names, names, cells, arms)


def _names_arms(header: Header) -> list[bool]:
    return [sum(_arm(name) is not None for name in header.names) > 1]


def _arm(label: str) -> Arm | None:
    if number := _ONE_NUMBER.fullmatch(label):
        return float(number[1].replace(",", "."))
    return 0.0 if is_placebo(label) else "control" if "control" in label.casefold() else None


def _ordered(
    rows: Sequence[str], columns: Sequence[str], cells: Sequence[Any], arms: Sequence[Arm]
) -> list[list[float]]:
    """`cells` has a list for each column."""
    orders = []
    for side, labels in (("row", columns), ("column", rows)):
        named = list(map(_arm, labels))
        if len(named) != len(arms) or set(named) != set(arms):
            raise InputError(
                f"its first {side} has {listed(labels, 20)}, but must name the arms of the "
                f"estimates: {listed(map(arm_name, arms), 20)}"
            )
        orders.append([named.index(arm) for arm in arms])
    matrix = [[cells[column][row] for column in orders[0]] for row in orders[1]]
    if any(cell is None or cell != cell for row in matrix for cell in row):
        raise InputError("has empty cells; give both halves of the matrix")
    return matrix
