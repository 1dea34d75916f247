"""Tables with one row a group, as publications give them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from dosedesign.base import size_limits
from dosedesign.base.errors import InputError, under
from dosedesign.contracts.laws import Family, is_yes_or_no, summary_keys
from dosedesign.trial.data import Summary
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.tables.grid import Grid, argument, text
from dosedesign.trial.tables.numbers import Numbers
from dosedesign.trial.tables.roles import Roles, chosen

_GROUPS_A_DOSE = 3

Values: TypeAlias = list[float | None]


def are_summaries(grid: Grid, roles: Roles, dose: int, problem: Problem) -> bool:
    """Whether some outcome has only a mean, or the rows have counts or spreads of their own."""
    header = grid.header
    for name in roles.outcomes:
        if not roles.places(header, name):
            if any(roles.beside(header, name, key) for key in ("mean", "events")):
                return True
        elif not roles.general(header, "subject") or len(grid.lines) == len(
            set(grid.columns[dose])
        ):
            spreads = roles.beside(header, name, "sd") + roles.beside(header, name, "se")
            counts = [p for p in roles.beside(header, name, "n") if _counts_groups(grid, p, dose)]
            # In a table with many rows to a dose, a column such as size is a patient's own.
            few = len(grid.lines) <= _GROUPS_A_DOSE * len(set(grid.columns[dose]))
            numeric = [index for index in spreads if _is_numeric(grid, index)]
            stated = any(
                role.endswith(("n", "sd", "se")) for role in roles.stated.keys() - {*roles.outcomes}
            )
            if (counts or numeric) and (few or stated):
                return True
            if {*counts} & {*header.exactly("n")}:
                cells = {
                    text(cell).casefold() for cell in grid.columns[roles.places(header, name)[0]]
                }
                if _needs_groups(cells, problem.outcomes[name].law, spread=bool(numeric)):
                    return True
                grid.caution("n was not used. If a row stands for n patients, add --column n=n")
    return False


def _needs_groups(cells: set[str], family: Family, *, spread: bool) -> bool:
    """Whether the values could not be patients' own."""
    if "sd" in (keys := summary_keys(family)):
        return spread
    single = r"[01](\.0*)?|\D*" if is_yes_or_no(family) else r"\d+(\.0*)?|\D*"
    return bool(keys) and not all(re.fullmatch(single, cell) for cell in cells)


def frequencies(
    grid: Grid, roles: Roles, dose: int, numbers: Numbers, problem: Problem
) -> list[int]:
    """How many patients each row stands for, if the table counts those with the same values."""
    indices = [roles.places(grid.header, name) for name in roles.outcomes]
    binary = all(is_yes_or_no(outcome.law) for outcome in problem.outcomes.values())
    counts = grid.header.among(["freq", "count", *(["n"] if binary else [])])
    if (
        len(counts) != 1
        or not all(indices)
        or roles.general(grid.header, "subject")
        or "n" in roles.stated
    ):
        return []
    others = [column for index, column in enumerate(grid.columns) if index != counts[0]]
    few = all(
        len(set(grid.columns[own[0]])) <= (2 if binary else len(grid.lines) / 2) for own in indices
    )
    # A table of frequencies crosses a few factors. One with a name for each row lists patients.
    few = few and all(2 * len(set(column)) <= len(grid.lines) for column in others)
    if not few or not len(set(grid.columns[dose])) < len(set(zip(*others, strict=True))) == len(
        grid.lines
    ):
        return []
    whole = all(re.fullmatch(r"\d+(\.0*)?", text(cell)) for cell in grid.columns[counts[0]])
    if not whole and counts != grid.header.exactly("freq"):
        return []
    repeats = numbers.column(grid, counts[0], grid.name(counts[0]))
    if any(each is None or each < 0 or each % 1 for each in repeats):
        raise InputError("must be whole numbers of 0 or more", grid.name(counts[0]))
    size_limits.enforce(sum(filter(None, repeats)), size_limits.PATIENTS, "patients")
    grid.used[counts[0]] = "the number of such patients"
    return [int(each or 0) for each in repeats]


def _is_numeric(grid: Grid, index: int) -> bool:
    return any(str(cell)[:1].isdigit() for cell in grid.columns[index])


def _counts_groups(grid: Grid, index: int, dose: int) -> bool:
    """A column called n may also number the patients, or repeat the size of their arm."""
    try:
        numbers = [float(cell) for cell in grid.columns[index] if cell != ""]
        pairs = Counter(zip(grid.columns[dose], numbers, strict=False))
    except ValueError:
        return False
    sizes = Counter(grid.columns[dose])
    numbering = min(numbers, default=0) <= 1 and len(pairs) == len(numbers) > len(sizes)
    repeating = all(n in (sizes[arm], 1) for arm, n in pairs)
    return not numbering and not repeating and all(number.is_integer() for number in numbers)


def read_summaries(
    grid: Grid, roles: Roles, numbers: Numbers, families: Mapping[str, Family]
) -> tuple[dict[str, Values], dict[str, Summary]]:
    """Each outcome's means, and what stands beside them."""
    means, summaries = {}, {}
    for name, family in families.items():
        own: dict[str, Values] = {}
        binary = is_yes_or_no(family)
        for key in ("mean", "events", "n", "sd", "se"):
            if indices := roles.beside(grid.header, name, key):
                own[key] = numbers.column(grid, chosen(grid, indices, f"{name}_{key}"), name)
                if binary and key != "n" and "%" in grid.name(indices[0]):
                    own["mean" if key == "events" else key] = _of_percent(own.pop(key))
        if not own.keys() & {"mean", "events"}:
            if not (indices := roles.places(grid.header, name)):
                raise _lacking(name, "mean")
            values = numbers.column(grid, chosen(grid, indices, name), name)
            counted = binary and not any(value and value % 1 for value in values)
            if binary and "%" in grid.name(indices[0]):
                values, counted = _of_percent(values), False
            own["events" if counted else "mean"] = values
        needed = summary_keys(family) or ["n"]
        exact = own.keys() >= set(needed) and summary_keys(family)
        for key in ["n"] * ("events" in own) if "se" in own else needed:
            if key not in own:
                raise _lacking(name, key)
        if "events" in own:
            own["mean"] = _rates(grid, own["events"], own["n"], name, family)
        kept = needed if exact or "se" not in own else [key for key in ("n", "se") if key in own]
        with under(name):
            means[name], summaries[name] = own["mean"], Summary(**{key: own[key] for key in kept})
    return means, summaries


def _of_percent(values: Values) -> Values:
    return [value and value / 100 for value in values]


def _lacking(outcome: str, key: str) -> InputError:
    return InputError(
        f"the rows look like group summaries, but {outcome} has no {key}: add --column "
        f"{argument(f'{outcome}_{key}')}=NAME. If each row is one patient, add --column n= "
        "(or sd=, se=) to pass over that column"
    )


def _rates(grid: Grid, events: Values, counts: Values, name: str, family: Family) -> Values:
    if summary_keys(family) != ["n"]:
        raise InputError(f"has events, but is a {family.name} outcome; set its 'family'", name)
    rows: Sequence[tuple[int, float | None, float | None]]
    rows = list(zip(grid.lines, events, counts, strict=True))
    for line, some, count in rows:
        too_many = is_yes_or_no(family) and (some or 0) > (count or 0)
        if some is not None and (some < 0 or some % 1 or too_many):
            raise InputError(
                f"{some:g} events cannot happen in {count or 0:g} patients", f"line {line}, {name}"
            )
    return [None if some is None or not count else some / count for _, some, count in rows]
