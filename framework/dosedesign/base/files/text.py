"""From a file's bytes to text, however it was saved."""

import codecs
import re
from os import PathLike
from typing import TypeAlias

from dosedesign.base.errors import InputError, warn

FilePath: TypeAlias = str | PathLike[str]

CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: FilePath, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(1 << 16)  # Asking for more would allocate it, even for a small file.
            if len(data) == 1 << 16:
                data += file.read(limit)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(f"cannot be read ({reason}); check the path") from None
    if len(data) > limit:
        raise InputError(f"is larger than the limit of {limit // 1_000_000} MB")
    return data


def decode_unicode(data: bytes) -> str | None:
    """The text if the bytes are in a Unicode encoding, which leaves no doubt."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data[:400].count(0) > len(data[:400]):
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding == "utf-8" and 0 not in data:
            return None
        text = "\0"
    if "\0" in text.rstrip("\0\x1a") or text == "\0":
        raise InputError("is not a text file; save it as plain text in UTF-8")
    return tidied(text)


def tidied(text: str) -> str:
    """With one kind of line end, and without marks that editors leave at either end."""
    return (
        re.sub(r"\r+\n?" if "\r\r\n" in text else r"\r\n?", "\n", text)
        .lstrip("\ufeff")
        .rstrip("\0\x1a")
    )


def decode(data: bytes, source: str) -> str:
    """The text. A code page has to be guessed, so the user is told which was taken."""
    text = decode_unicode(data)
    if text is not None:
        return text
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        # Whole words outside ASCII: not a Western language with a few accents.
        from charset_normalizer import from_bytes

        lines = b"\n".join(re.findall(rb"[\x80-\xff][\x40-\xff ]*", data))
        guess = from_bytes(lines, cp_isolation=list(CODE_PAGES)).best()
        encoding = guess.encoding if guess else encoding
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        raise InputError("is in an encoding that cannot be told; save it as UTF-8") from None
    warn(f"{source} is not UTF-8 and was read as {encoding}; if names look wrong, save it as UTF-8")
    return tidied(text)
