"""One worker process that a job may hang or kill without harm."""

import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any, Literal

import loky
import loky.process_executor

from dosedesign.base.errors import DoseDesignError, describe
from dosedesign.base.threads import VARIABLES


class Lost(Exception):
    def __init__(self, status: Literal["failed", "timeout"], message: str) -> None:
        self.status, self.message = status, message


class Worker:
    """Runs one job at a time in its own process, which is replaced whenever it is lost."""

    def __init__(self) -> None:
        self._executor: Any = None
        self._closed = False

    def execute(self, job: Any) -> Any:
        """What calling the job returns."""
        try:
            return self.call(None, job)
        except Lost as error:
            raise DoseDesignError(f"a worker failed: {error.message}") from None

    def close(self) -> None:
        self._closed = True
        self.discard()

    def call(self, timeout: float | None, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._closed:
            raise Lost("failed", "the work was stopped")
        if self._executor is None:
            # Dask's workers are daemons, which Python forbids to have children.
            multiprocessing.current_process().daemon = False
            self._lifeline = multiprocessing.Pipe(duplex=False)
            self._executor = loky.ProcessPoolExecutor(
                1,
                initializer=_start,
                initargs=self._lifeline[:1],
                env=dict.fromkeys(VARIABLES, "1"),
            )
        try:
            return self._executor.submit(function, *arguments).result(timeout)
        except DoseDesignError:
            raise
        except TimeoutError:
            lost = Lost("timeout", "did not stop at its time limit, and was killed")
        except BrokenExecutor as error:
            codes = re.search(r"exit codes of the workers are \{(.*)\}", str(error))
            lost = Lost(
                "failed", f"its process died ({codes[1] if codes else describe(error)[:200]})"
            )
        except (Exception, SystemExit) as error:
            lost = Lost("failed", describe(error))
        self.discard()
        raise lost

    def discard(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.shutdown(kill_workers=True)


def _start(lifeline: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    # With psutil, loky would replace a process that has grown, and lose the job's state with it.
    loky.process_executor._USE_PSUTIL = False
    os.dup2(2, 1)  # A plugin's prints must not mix with results.

    def die_with_parent() -> None:
        # Every system closes a dead process's end of a pipe. On Windows `getppid` never changes.
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()
