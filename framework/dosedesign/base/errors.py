"""The exception family, and the means to say where a mistake was made."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class DoseDesignError(Exception):
    """Base of every error that dosedesign raises on purpose."""


class InputError(DoseDesignError, ValueError):
    """A problem, design, table or option that cannot be used as given."""

    def __init__(self, message: str, key: str = "", source: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.key = key
        self.source = source

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.key, self.message) if part)


class PluginError(DoseDesignError):
    """A plugin that cannot be loaded, clashes with another or breaks its contract."""


class Halt(DoseDesignError):
    """Work that cannot go on, though the input is valid. It ends as a result without a design."""


class OutOfTime(Halt):
    """The time limit passed before a solver could start."""


class UnsoundGradient(Halt):
    """A model's gradient is wrong or too noisy, so that no certificate would mean anything."""


class DoseDesignWarning(UserWarning):
    """Something was put right or skipped, and the work went on."""


def warn(message: str) -> None:
    warnings.warn(message, DoseDesignWarning, stacklevel=3)


def needs_extra(name: str) -> str:
    return f"needs the '{name}' extra: in a clone of dosedesign, run pip install \".[{name}]\""


def describe(error: BaseException) -> str:
    """One line for an exception; a foreign one keeps its type."""
    if isinstance(error, DoseDesignError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the machine ran out of memory; use fewer scenarios, levels or jobs"
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def locate(error: BaseException) -> str:
    """`describe`, with the innermost line of a user's own file at which it happened."""
    import traceback

    package = os.path.dirname(os.path.dirname(__file__))
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith((package, sys.prefix, sys.base_prefix, "<")):
            return f"{describe(error)} ({os.path.basename(frame.filename)}, line {frame.lineno})"
    return describe(error)


def prefix_key(error: InputError, key: str) -> None:
    separator = "" if not error.key or error.key.startswith("[") else "."
    error.key = f"{key}{separator}{error.key}"


class under:
    """Place input errors raised inside below `key`."""

    def __init__(self, key: str) -> None:
        self.key = key

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError) and self.key:
            prefix_key(error, self.key)


@contextmanager
def inside(source: str) -> Iterator[None]:
    """Attribute input errors raised inside to the file `source`."""
    try:
        yield
    except InputError as error:
        error.source = error.source or source
        raise
