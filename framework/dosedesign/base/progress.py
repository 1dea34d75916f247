"""How long work deep inside a call says what it is doing, and learns that its time is up."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Value = TypeVar("Value")

_LISTENER: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)
_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


@contextmanager
def _setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def announcing_to(listener: Callable[[str], object]) -> Iterator[None]:
    with _setting(_LISTENER, listener):
        yield


def announce(activity: str) -> None:
    if (listener := _LISTENER.get()) is not None:
        listener(activity)


@contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    with _setting(_DEADLINE, math.inf if seconds is None else time.perf_counter() + seconds):
        yield


def out_of_time() -> bool:
    return time.perf_counter() >= _DEADLINE.get()
