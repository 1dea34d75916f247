"""A table's cells under their header, with an account of what is used and what is left out."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import TypeAlias

from dosedesign.base.errors import InputError, warn
from dosedesign.base.names import canonical

Cell: TypeAlias = str | float

UNITS = r"(?:[mnu\u00b5\u03bc]|mc|micro|milli)?(?:g|gram|mol|l|m)s?|iu|units?"
_BRACKETS = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\]|%)$")
_UNIT = re.compile(rf"-(?:in-)?(?:{UNITS})(?:[-/](?:per|kg|m2|day|d|ml|l))*-?$")
_LISTED = 6


class Header:
    """The names over a table's columns. Those that are `reserved` stand only for themselves."""

    def __init__(self, row: Sequence[Cell], reserved: Collection[str] = ()) -> None:
        self.names = [text(cell) for cell in row]
        self._exact = [canonical(name.removeprefix("'")[:200]) for name in self.names]
        self._reserved = set(map(canonical, reserved))
        self._bare = [exact if exact in self._reserved else _bare(exact) for exact in self._exact]

    def exactly(self, name: str) -> list[int]:
        same = [index for index, own in enumerate(self.names) if own == name]
        return same or [index for index, own in enumerate(self._exact) if own == canonical(name)]

    def named(self, name: str, synonyms: Collection[str] = ()) -> list[int]:
        """The columns with this name, with or without a unit; else those with a synonym."""
        forms = enumerate(zip(self._exact, self._bare, strict=True))
        return [index for index, own in forms if canonical(name) in own] or self.among(synonyms)

    def among(self, names: Collection[str]) -> list[int]:
        free = set(map(canonical, names)) - self._reserved
        return [index for index, bare in enumerate(self._bare) if bare in free]

    def matching(self, pattern: str) -> list[int]:
        bare = enumerate(self._bare)
        return [p for p, name in bare if name not in self._reserved and re.fullmatch(pattern, name)]


def _bare(name: str) -> str:
    return _UNIT.sub("", re.sub(r"[-.]+", "-", _BRACKETS.sub("", name)).rstrip("-"))


@dataclass
class Grid:
    header: Header
    lines: list[int]
    """Each row's line in the file."""
    columns: list[Sequence[Cell]]
    delimiter: str = ""
    source: str = "the data"
    account: list[str] = field(default_factory=list)
    used: dict[int, str] = field(default_factory=dict)
    """What each column was taken for."""
    selected: set[int] = field(default_factory=set)
    """The columns by which rows were selected."""
    recoded: set[int] = field(default_factory=set)
    labels: Mapping[int, Mapping[Cell, str]] = field(default_factory=dict)
    """The file's own value labels, by column and code."""
    typed: set[int] = field(default_factory=set)
    """The columns that the file itself declares to be text or a factor."""

    def name(self, index: int) -> str:
        return self.header.names[index] or f"column {index + 1}"

    def one(self, indices: Sequence[int], role: str, remedy: str) -> int:
        """The only candidate, unless all hold the same."""
        if any(self.columns[index] != self.columns[indices[0]] for index in indices[1:]):
            names = " and ".join(f"'{self.name(index)}'" for index in indices)
            raise InputError(f"{len(indices)} columns could be '{role}': {names}; {remedy}")
        return indices[0]

    def keep(self, kept: Sequence[bool]) -> None:
        self.lines = list(compress(self.lines, kept))
        self.columns = [list(compress(column, kept)) for column in self.columns]

    def leave_out(self, rows: Collection[int], reason: str) -> None:
        """With a warning, since nobody asked for it."""
        if rows:
            lines = listed(str(self.lines[row]) for row in sorted(rows))
            self.caution(f"left out line{'s' * (len(rows) > 1)} {lines}: {reason}")
            self.keep([row not in rows for row in range(len(self.lines))])

    def caution(self, message: str) -> None:
        self.account.append(message)
        warn(f"{self.source}: {message}")


def text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def listed(words: Iterable[str], most: int = _LISTED) -> str:
    every = [word[:60] for word in words]
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + rest


def argument(word: str) -> str:
    """As it would be typed in a shell."""
    return word if re.fullmatch(r"[\w.:=-]+", word) else f'"{word[:120]}"'
