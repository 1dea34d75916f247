"""Writing files whole or not at all."""

import contextlib
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from dosedesign.base.errors import InputError
from dosedesign.base.files.text import FilePath

_KNOWN_ENDINGS = (".csv", ".docx", ".html", ".json", ".pdf", ".png", ".svg", ".toml", ".xlsx")


def require_writable(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath] = ()) -> None:
    """Raise now what writing these files would raise later, and refuse to replace an input."""
    taken = {Path(path).resolve(): "an input" for path in inputs if os.path.isfile(path)}
    for path in (each for each in outputs if each):
        target = Path(path).resolve()
        if _is_stream(path):
            continue
        for other, role in taken.items():
            if other == target or (
                os.path.exists(target) and other.exists() and other.samefile(target)
            ):
                raise InputError(f"is also {role}; choose another name for it", source=str(path))
        if os.path.isdir(target):
            raise InputError("is a folder; give the name of a file", source=str(path))
        taken[target] = "another output"
        try:
            with contextlib.suppress(FileNotFoundError):
                open(target, "r+b").close()
            _draft(target).touch()
            _draft(target).unlink()
        except OSError as error:
            raise _unwritable(path, error) from None


def require_ending(path: FilePath | None, ending: str) -> None:
    """Refuse a name that promises another kind of file."""
    own = Path(path or "").suffix.lower()
    if own != ending and own in _KNOWN_ENDINGS:
        kind = ending[1:].upper()
        raise InputError(f"would hold {kind}; end its name in {ending}", source=str(path))


def write_file(path: FilePath, content: str | bytes) -> None:
    data = content.encode() if isinstance(content, str) else content
    target = Path(path).resolve()
    draft = _draft(target)
    try:
        if _is_stream(path):
            Path(path).write_bytes(data)
            return
        with open(draft, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def csv_text(rows: Iterable[Sequence[object]], delimiter: str = ",") -> str:
    """Numbers at full precision, and text that a spreadsheet will not take for a formula."""
    import csv
    import io

    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator="\n")
    for row in rows:
        writer.writerow(
            "'" + c if isinstance(c, str) and re.match(r"\s*[=+\-@]|[\t\r]", c) else c for c in row
        )
    return buffer.getvalue()


def write_rows(path: FilePath, rows: Iterable[Sequence[object]]) -> None:
    """A table as CSV or, by the file's ending, TSV."""
    suffix = Path(path).suffix.lower()
    require_table_name(path)
    write_file(path, csv_text(rows, "\t" if suffix == ".tsv" else ","))


def require_table_name(path: FilePath) -> None:
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(
            "workbooks lose digits, so tables are written as .csv or .tsv", source=str(path)
        )


def _is_stream(path: FilePath) -> bool:
    """A pipe or a device, which must be written into and not replaced."""
    named = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/"))
    return named or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path))


def _draft(target: Path) -> Path:
    return target.parent / f".{target.name[:100]}.{os.getpid()}.part"


def _unwritable(path: FilePath, error: OSError) -> InputError:
    return InputError(
        f"cannot be written ({error.strerror}); choose another path", source=str(path)
    )
