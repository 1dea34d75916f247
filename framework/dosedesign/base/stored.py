"""Records that are stored as JSON, under a format number."""

import json
from collections.abc import Mapping
from typing import Any, Self

from dosedesign.base.errors import InputError
from dosedesign.base.records import Record, build, fields_of, plain
from dosedesign.base.table import Printable

FORMAT = 1
_SHORT = 160


def require_format(version: object) -> None:
    if version != FORMAT or isinstance(version, bool):
        raise InputError(
            f"is {version!r}, but this release reads format {FORMAT}; upgrade dosedesign", "format"
        )


def json_text(value: Any, indent: str = "") -> str:
    """Indented, but with a short list or table of plain values on one line."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    if not any(isinstance(each, dict | list) for each in items):
        line = json.dumps(value, allow_nan=False)
        if not items or len(line) <= _SHORT:
            return line
    inner = indent + "  "
    keys = (
        [f"{json.dumps(key)}: " for key in value] if isinstance(value, dict) else [""] * len(value)
    )
    lines = (inner + key + json_text(each, inner) for key, each in zip(keys, items, strict=True))
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return f"{opening}\n" + ",\n".join(lines) + f"\n{indent}{closing}"


class Stored(Record, Printable):
    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **plain(self)}

    def to_json(self) -> str:
        """Strict JSON at full precision."""
        return json_text(self.to_dict())

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. Other keys are passed over: a format may gain some."""
        require_format(data.get("format"))
        return build(cls, {f.name: data[f.name] for f in fields_of(cls) if f.name in data})
