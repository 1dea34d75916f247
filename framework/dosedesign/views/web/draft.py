"""A problem file's table while it is being edited. What is not touched stays as it was."""

import copy
import re
import tomllib
from typing import Any

from dosedesign.base.files.toml_text import toml_text
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.problem_file import problem_text

Path = tuple[str | int, ...]
Table = dict[str, Any]

# The page asks for some things in other terms than the file. No file's key starts with a space.
BEST = " best"
"""Of an outcome: its placebo mean plus its largest effect."""
CAP = " cap"
"""Of an outcome: the most that its average may be."""
POWER = " power"
_SHELF = " shelf"

SCENARIOS: Path = ("uncertainty", "scenarios")
_USUAL_POWER = 0.8
_COMMAND = "# For the number of patients: dosedesign size THIS_FILE --power "
_MOST_UNDONE = 100
_KEYED_BY_OUTCOME = ("outcomes", "mean", "sd", "dispersion", "utility", "priors")
_NAMING_OUTCOMES = ("outcome", "of", "utility", "first", "estimate", "parameters")


class Draft:
    def __init__(self, problem: Problem, text: str = "") -> None:
        """The `text` of a file that the page wrote also says which power was wanted."""
        self.typed: dict[str, tuple[str, Any]] = {}
        """Each field's text as it was typed, with the value that was read from it."""
        self._earlier: list[tuple[Table, Problem]] = []
        self.table, self.good = _table_of(problem, text), problem
        """`good` is the latest version that was valid."""

    def open(self, problem: Problem, text: str = "") -> None:
        self.remember()
        self.table, self.good, self.typed = _table_of(problem, text), problem, {}

    def remember(self) -> None:
        self._earlier = [*self._earlier[-_MOST_UNDONE:], (copy.deepcopy(self.table), self.good)]

    @property
    def can_undo(self) -> bool:
        return bool(self._earlier)

    def undo(self) -> None:
        if self._earlier:
            self.table, self.good = self._earlier.pop()

    @property
    def outcomes(self) -> dict[str, Table]:
        return self.table["outcomes"]  # type: ignore[no-any-return]

    @property
    def power(self) -> Any:
        """The wanted one; None if the number of patients is given."""
        return None if "patients" in self.get(("allocation",), {}) else self.table[POWER]

    @property
    def text(self) -> str:
        table = copy.deepcopy({k: v for k, v in self.table.items() if k not in (POWER, _SHELF)})
        for name, outcome in table["outcomes"].items():
            if (best := outcome.pop(BEST, None)) is not None and best != _best(outcome):
                numbers = is_number(best) and is_number(outcome["placebo"])
                outcome["max_effect"] = tidy(best - outcome["placebo"]) if numbers else best
            if (cap := outcome.pop(CAP, None)) is not None:
                averages = table.setdefault("allocation", {}).setdefault("averages", [])
                averages.append({"of": name, "max": cap})
        return (f"{_COMMAND}{self.power}\n" if is_number(self.power) else "") + toml_text(table)

    def get(self, path: Path, default: Any = None) -> Any:
        value: Any = self.table
        try:
            for key in path:
                value = value[key]
        except (KeyError, IndexError):
            return default
        return value

    def put(self, path: Path, value: Any) -> None:
        """None removes the key."""
        if value is None and self.get(path) is None:
            return
        table: Any = self.table
        for key in path[:-1]:
            table = table[key] if isinstance(key, int) else table.setdefault(key, {})
        if value is None:
            del table[path[-1]]
        else:
            table[path[-1]] = value

    def append(self, path: Path, entry: Table) -> None:
        self.put(path, [*self.get(path, ()), entry])

    def swap(self, path: Path, keys: tuple[str, ...], old: str, new: str, default: Table) -> None:
        """Replace some keys of a table by those of another choice. Choosing back restores them."""
        shelf, own = self.table.setdefault(_SHELF, {}), self.get(path, {})
        shelf[path, old] = {key: own.pop(key) for key in keys if key in own}
        for key, value in shelf.pop((path, new), default).items():
            self.put((*path, key), value)

    def forget_choices(self, start: Path) -> None:
        """Below a list from which an entry is removed, each path then means another entry."""
        shelf = self.table.get(_SHELF, {})
        self.table[_SHELF] = {
            key: own for key, own in shelf.items() if key[0][: len(start)] != start
        }

    def rename_outcome(self, old: str, new: str) -> None:
        word = re.compile(rf"(?<![\w.]){re.escape(old)}(?!\w)")

        def renamed(value: Any, key: object, *, names: bool) -> Any:
            names = names or key in _NAMING_OUTCOMES
            if isinstance(value, str):
                return word.sub(lambda _: new, value) if names else value
            if isinstance(value, list):
                return [renamed(each, None, names=names) for each in value]
            if not isinstance(value, dict):
                return value
            keys = (
                new + own[len(old) :]
                if key in _KEYED_BY_OUTCOME and f"{own}.".startswith(f"{old}.")
                else own
                for own in value
            )
            pairs = zip(keys, value.items(), strict=True)
            return {name: renamed(each, own, names=names) for name, (own, each) in pairs}

        self.forget_choices(())
        self.table = renamed(self.table, None, names=False)


def _table_of(problem: Problem, text: str) -> Table:
    table = tomllib.loads(problem_text(problem))
    stated = re.match(rf"{re.escape(_COMMAND)}(0\.\d+)\s", text)
    table[POWER] = float(stated[1]) if stated else _USUAL_POWER
    uncertainty = table.get("uncertainty", {})
    averages = table.get("allocation", {}).get("averages")
    for each in (*uncertainty.get("scenarios", ()), *uncertainty.get("truths", ())):
        changes = each.get("outcomes", {}).items()
        each["outcomes"] = {problem.nominal.outcome(name): own for name, own in changes}
    for place, (name, outcome) in reversed(list(enumerate(table["outcomes"].items()))):
        if (best := _best(outcome)) is not None:
            outcome[BEST] = best
        if (
            place
            and averages
            and averages[-1].keys() == {"of", "max"}
            and averages[-1]["of"] == name
        ):
            outcome[CAP] = averages.pop()["max"]
    return table


def _best(outcome: Table) -> float | None:
    ends = outcome.get("placebo"), outcome.get("max_effect")
    return tidy(sum(ends)) if all(map(is_number, ends)) else None  # type: ignore[arg-type]


def is_number(value: object) -> bool:
    return isinstance(value, int | float)


def tidy(value: float, digits: int = 12) -> float:
    """Without the last digits, in which 0.45 - 0.15 differs from 0.3."""
    return float(f"{value:.{digits}g}")
