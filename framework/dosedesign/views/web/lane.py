"""One job at a time in a process of its own, so that any work can be stopped at once."""

import asyncio
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dosedesign.base.workers.process import Lost, Worker
from dosedesign.contracts.shipping import Shipment
from dosedesign.views.web.answers import Mistake, attempt

STOPPED = Mistake("", "The work was stopped.")


class Lane:
    def __init__(self, plugins: Shipment) -> None:
        self._plugins = plugins
        self._worker, self._started = Worker(), time.monotonic()
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._progress = Path(self._folder.name, "progress")
        self._turn = asyncio.Lock()
        self.warm = False
        """Whether its process has done a job, and so has loaded its libraries."""

    @property
    def seconds(self) -> float:
        """For which the present job has run; 0 if there is none."""
        return time.monotonic() - self._started if self._turn.locked() else 0.0

    @property
    def activity(self) -> str:
        return self._progress.read_text("utf-8", "replace")

    async def run(self, job: Callable[[], Any]) -> Any:
        """The job's answer, or a `Mistake`."""
        async with self._turn:
            worker, self._started = self._worker, time.monotonic()
            self._progress.write_text("")
            try:
                answer = await asyncio.to_thread(
                    worker.call, None, attempt, job, self._plugins, str(self._progress)
                )
            except Lost as error:
                return Mistake("", error.message) if worker is self._worker else STOPPED
            self.warm = worker is self._worker
            return answer

    def stop(self) -> None:
        if self._turn.locked():
            worker, self._worker, self.warm = self._worker, Worker(), False
            worker.close()

    def close(self) -> None:
        self._worker.close()
        self._folder.cleanup()
