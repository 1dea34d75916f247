"""R's serialization format, as far as it takes to find the data frames in a file.

The libraries for it make an object of every string and check no size, which costs a minute and
gigabytes for a table of ordinary size. The format is in section 1.8 of the manual R Internals.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dosedesign.base import size_limits
from dosedesign.base.errors import InputError

_UNPACKED = 4 * size_limits.TABLE_BYTES
_PACKINGS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SYMBOL = 1
_ENVIRONMENT = 4
_STRING = 9
_LOGICAL = 10
_INTEGER = 13
_REAL = 14
_COMPLEX = 15
_TEXT = 16
_BYTECODE, _POINTER, _WEAK_REFERENCE, _RAW, _S4, _COMPACT, _REFERENCE = 21, 22, 23, 24, 25, 238, 255
_LISTS, _BUILT_IN, _PAIRS = (19, 20), (7, 8), (2, 3, 5, 6, 17)
_NAMED_PLACES, _CONSTANTS = (247, 248, 249), (0, 241, 242, 250, 251, 252, 253, 254)
_CALLS, _CALLS_WITH_ATTRIBUTES, _SHARED_CALL, _REPEATED_CALL = (2, 6), (239, 240), 244, 243
_HAS_CLASS, _HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1, _UTF_8 = 1 << 8, 1 << 9, 1 << 10, 1 << 14, 1 << 15
_MISSING_INTEGER = -(2**31)


class Vector(NamedTuple):
    """Numbers as an array with NaN for NA; anything else as a list, with None for a text's NA."""

    values: Any
    attributes: dict[str, Any]

    def attribute(self, name: str) -> list[Any]:
        own = self.attributes.get(name)
        return list(own.values) if isinstance(own, Vector) else []


def objects_in(data: bytes) -> dict[str, Any]:
    """By name. An .rds file has one, which has no name."""
    for mark, unpack in _PACKINGS.items():
        if data.startswith(mark):
            with unpack(io.BytesIO(data)) as stream:
                unpacked = io.BytesIO()
                while unpacked.tell() <= _UNPACKED and unpacked.write(stream.read(1 << 20)):
                    pass
            data = unpacked.getvalue()
            break
    start = re.match(rb"(RD[XAB][23]\r?\n)?([XAB])\r?\n", data)
    if start is None:
        raise InputError("was not saved by R's save or saveRDS")
    source = _Lines(data, start.end()) if start[2] == b"A" else _Bytes(data, start.end(), start[2])
    try:
        found = _Parser(source).item()
    except (struct.error, ValueError, StopIteration) as error:
        if isinstance(error, InputError):
            raise
        size_limits.enforce(len(data), _UNPACKED, "bytes when unpacked")
        raise InputError("is cut off or damaged; copy it again") from None
    return dict(found or ()) if start[1] else {"": found}


class _Bytes:
    def __init__(self, data: bytes, start: int, kind: bytes) -> None:
        self._data, self._at, self._order = data, start, ">" if kind == b"X" else "<"
        self._header = struct.Struct(f"{self._order}ii").unpack_from

    def integer(self) -> int:
        return int(self.numbers("i4", 1)[0])

    def numbers(self, kind: str, count: int) -> Any:
        numbers = np.frombuffer(self._data, self._order + kind, count, self._at)
        self._at += numbers.nbytes
        return numbers

    def raw(self, count: int) -> bytes:
        return bytes(self.numbers("u1", count))

    def strings(self, count: int) -> Iterator[tuple[int, bytes | None]]:
        data, header = self._data, self._header
        for _ in range(count):
            flags, size = header(data, self._at)
            start = self._at + 8
            self._at = start + size if size > 0 else start
            yield flags, data[start : self._at] if size >= 0 else None


class _Lines:
    """What R writes with ascii = TRUE."""

    def __init__(self, data: bytes, start: int) -> None:
        self._lines = (line.rstrip(b"\r\n") for line in io.BytesIO(data[start:]))

    def integer(self) -> int:
        return int(next(self._lines))

    def numbers(self, kind: str, count: int) -> Any:
        words = [next(self._lines).decode().replace("NA", "nan") for _ in range(count)]
        exact = kind == "u1" or any("x" in word for word in words)
        return np.array([float.fromhex(word) if exact else float(word) for word in words])

    def raw(self, count: int) -> bytes:
        return codecs.decode(next(self._lines).replace(b"\\?", b"?"), "unicode_escape").encode(
            "latin1"
        )

    def strings(self, count: int) -> list[tuple[int, bytes | None]]:
        sizes = ((self.integer(), self.integer()) for _ in range(count))
        return [(flags, self.raw(size) if size >= 0 else None) for flags, size in sizes]


class _Parser:
    def __init__(self, source: _Bytes | _Lines) -> None:
        self._source, self._cells, self._in_a_table = source, 0, False
        self._seen: list[Any] = []
        """What later items may refer to."""
        version, _, _ = source.integer(), source.integer(), source.integer()
        self._encoding = source.raw(source.integer()).decode() if version > 2 else "utf-8"

    def item(self, flags: int | None = None) -> Any:
        """A vector, a symbol's name or a list of tagged pairs; None for what holds no data."""
        source = self._source
        flags = source.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind in _CONSTANTS:
            return None
        if kind == _REFERENCE:
            return self._seen[(flags >> 8 or source.integer()) - 1]
        if kind == _SYMBOL:
            self._seen.append(self._texts(1)[0])
            return self._seen[-1]
        if kind in _PAIRS:
            return self._pairs(flags)
        if kind == _COMPACT:
            return self._compact(self.item()[0][1], self.item(), dict(self.item() or ()))
        outside = self._in_a_table
        self._in_a_table = self._in_a_table or (kind in _LISTS and bool(flags & _HAS_CLASS))
        values, self._in_a_table = self._values(kind), outside
        attributes = dict(self.item() or ()) if flags & _HAS_ATTRIBUTES else {}
        return None if values is None else Vector(values, attributes)

    def _pairs(self, flags: int) -> list[tuple[Any, Any]]:
        pairs = []
        while flags & 0xFF in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            pairs.append((self.item() if flags & _HAS_TAG else None, self.item()))
            flags = self._source.integer()
        last = self.item(flags)
        return pairs if last is None else [*pairs, (None, last)]

    def _values(self, kind: int) -> Any:
        source = self._source
        if kind in (_LOGICAL, _INTEGER):
            whole = source.numbers("i4", self._length())
            numbers = np.where(whole == _MISSING_INTEGER, np.nan, whole)
            return (
                numbers
                if kind == _INTEGER
                else [None if x != x else bool(x) for x in numbers.tolist()]
            )
        if kind == _REAL:
            return source.numbers("f8", self._length()).copy()  # So that the file can be let go.
        if kind == _TEXT:
            return self._texts(self._length())
        if kind in _LISTS:
            return [self.item() for _ in range(self._length())]
        self._pass_over(kind)
        return None

    def _length(self, stated: int | None = None) -> int:
        """Checked before any memory is taken."""
        length = self._source.integer() if stated is None else stated
        size_limits.enforce(length if self._in_a_table else 0, size_limits.PATIENTS, "rows")
        self._cells += length if length >= 0 else 2**31
        size_limits.enforce(self._cells, 5 * size_limits.TABLE_CELLS, "cells")
        return length

    def _texts(self, count: int) -> list[str | None]:
        """Equal ones share their memory."""
        known: dict[str | None, str | None] = {}
        texts = (
            raw.decode() if raw and raw.isascii() else self._decoded(flags, raw)
            for flags, raw in self._source.strings(count)
        )
        return [known.setdefault(each, each) for each in texts]

    def _decoded(self, flags: int, raw: bytes | None) -> str | None:
        encoding = "utf-8" if flags & _UTF_8 else "latin1" if flags & _LATIN_1 else self._encoding
        try:
            return None if raw is None else raw.decode(encoding)
        except (UnicodeDecodeError, LookupError):
            return self._decoded(_LATIN_1 if encoding == "utf-8" else _UTF_8, raw)

    def _compact(self, name: str, state: Any, attributes: dict[str, Any]) -> Vector | None:
        """A sequence, numbers that stand for their text, or a vector with a note on its order."""
        if name.startswith("compact_"):
            count, first, step = state.values
            return Vector(first + step * np.arange(self._length(int(count))), attributes)
        inner = state.values[0] if isinstance(state, Vector) else state[0][1]
        if name == "deferred_string":
            return Vector([f"{x:.15g}" if x == x else None for x in inner.values], attributes)
        return Vector(inner.values, attributes) if name.startswith("wrap_") else None

    def _pass_over(self, kind: int) -> None:
        source = self._source
        if kind in (_ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_NAMED_PLACES):
            self._seen.append(None)
        if kind in (_ENVIRONMENT, *_NAMED_PLACES, _BYTECODE):
            source.integer()
        if kind in _NAMED_PLACES:
            self._texts(source.integer())
        elif kind in (_RAW, _COMPLEX):
            source.numbers(
                *(("u1", source.integer()) if kind == _RAW else ("f8", 2 * source.integer()))
            )
        elif kind in _BUILT_IN or kind == _STRING:
            source.raw(max(0, source.integer()))
        elif kind == _BYTECODE:
            self._pass_over_code()
        elif kind not in (_ENVIRONMENT, _POINTER, _WEAK_REFERENCE, _S4):
            raise ValueError(kind)
        for _ in range({_ENVIRONMENT: 4, _POINTER: 2}.get(kind, 0)):
            self.item()

    def _pass_over_code(self) -> None:
        self.item()
        for _ in range(self._source.integer()):
            if (kind := self._source.integer()) == _BYTECODE:
                self._pass_over_code()
            else:
                self._pass_over_call(kind)

    def _pass_over_call(self, kind: int) -> None:
        source = self._source
        while kind in (*_CALLS, *_CALLS_WITH_ATTRIBUTES, _SHARED_CALL):
            if kind == _SHARED_CALL:
                _, kind = source.integer(), source.integer()
            for _ in range(2 if kind in _CALLS_WITH_ATTRIBUTES else 1):
                self.item()
            self._pass_over_call(source.integer())
            kind = source.integer()
        if kind == _REPEATED_CALL:
            source.integer()
        else:
            self.item()
