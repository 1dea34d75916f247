"""What is installed, from where, and with which options."""

import ast
import dataclasses
import inspect
import itertools
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dosedesign.base.errors import PluginError
from dosedesign.base.records import Record, fields_of
from dosedesign.base.stored import Stored
from dosedesign.base.table import Table
from dosedesign.contracts.model import summary
from dosedesign.contracts.registry import KINDS, Entry, registry


@dataclass(frozen=True)
class Option(Record):
    """A solver's option, a criterion's key or a model's parameter."""

    name: str
    default: str | None = None
    description: str = ""


@dataclass(frozen=True)
class ListedPlugin(Record):
    kind: str
    name: str
    origin: str
    summary: str
    options: Sequence[Option]


@dataclass(frozen=True)
class Listing(Stored):
    plugins: Sequence[ListedPlugin]
    failures: Mapping[str, str]
    """The plugins that could not be loaded, with the reason."""
    clashes: Sequence[str]

    def tables(self) -> list[Table]:
        tables = []
        for kind, title, options in zip(
            KINDS,
            ("Models", "Criteria", "Solvers", "Families of outcomes", "Joint laws"),
            ("parameters", "keys", "options", "keys", "keys"),
            strict=True,
        ):
            rows = [
                (
                    each.name,
                    each.summary,
                    " ".join(map(_option_text, each.options)),
                    each.origin.partition(" (")[0],
                )
                for each in self.plugins
                if each.kind == kind
            ]
            tables.append(Table(title, ("name", "what", options, "from"), rows))
        if self.failures:
            tables.append(
                Table("Failed to load", ("plugin", "reason"), list(self.failures.items()))
            )
        return tables


def plugins() -> Listing:
    """Every plugin that is available."""
    known, clashes = registry(), []
    for entry in known.entries():
        try:
            known.find(entry.kind, entry.name)
        except PluginError as error:
            clashes.append(str(error))
    listed = [
        ListedPlugin(e.kind, e.name, known.origin(e), _summary(e), _options(e))
        for e in known.entries()
    ]
    return Listing(listed, known.failures, list(dict.fromkeys(clashes)))


def _summary(entry: Entry) -> str:
    text = summary(entry.plugin)
    return "" if text.startswith(f"{getattr(entry.plugin, '__name__', '')}(") else text


def _option_text(option: Option) -> str:
    return option.name if option.default is None else f"{option.name}={option.default}"


def _options(entry: Entry) -> list[Option]:
    if entry.kind == "model":
        return [
            Option(name, None, "never estimated" * (name in entry.plugin.fixed))
            for name in entry.plugin.parameters
        ]
    descriptions = _field_docstrings(entry.plugin)
    return [
        Option(
            field.name,
            None
            if field.default in (None, "", dataclasses.MISSING)
            else str(field.default).lower(),
            descriptions.get(field.name, ""),
        )
        for field in fields_of(entry.plugin)
    ]


def _field_docstrings(kind: type) -> dict[str, str]:
    """The string below each field, which Python keeps nowhere but in the source."""
    found = {}
    for base in reversed(kind.__mro__):
        try:
            [definition] = ast.parse(textwrap.dedent(inspect.getsource(base))).body
        except (OSError, TypeError, SyntaxError, ValueError):
            continue
        for pair in itertools.pairwise(getattr(definition, "body", ())):
            match pair:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(
                    value=ast.Constant(value=str(text))
                ):
                    found[name] = " ".join(text.split())
    return found
