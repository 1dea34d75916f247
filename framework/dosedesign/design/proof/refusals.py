"""The two ways in which there is no proof."""

import time

_OPERATIONS = 4_000_000
"""About half a minute."""


class NotProved(Exception):
    """The message says why."""


class Budget:
    """The operations and seconds that are left."""

    def __init__(self, seconds: float | None = None) -> None:
        self.operations = _OPERATIONS
        self._end = time.monotonic() + (float("inf") if seconds is None else seconds)

    @property
    def spent(self) -> bool:
        return self.operations <= 0 or time.monotonic() > self._end
