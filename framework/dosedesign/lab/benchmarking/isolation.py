"""A benchmark's run in a worker: set-up, warm-up, the timed run and its grading, each watched."""

from typing import Any

from dosedesign.base.errors import DoseDesignError
from dosedesign.base.workers.process import Lost, Worker
from dosedesign.design.results.result import Result
from dosedesign.design.running import label
from dosedesign.lab.benchmarking import worker
from dosedesign.lab.benchmarking.worker import Job

_UNTIMED = 300.0
"""Seconds allowed for what is off the clock: imports, and grading."""


class Slot(Worker):
    def __init__(self) -> None:
        super().__init__()
        self._warm: set[str] = set()
        self._cannot_warm: set[str] = set()
        self._environment: dict[str, Any] = {}

    def execute(self, job: Job) -> dict[str, Any]:
        """The job's result as a row. Only a fault of the set-up, and none of the solver, raises."""
        name = job.solver if isinstance(job.solver, str) else label(job.solver)
        try:
            self.call(None, worker.set_up, job)
            self._environment = self._environment or self.call(None, worker.environment)
        except Lost as error:
            raise DoseDesignError(f"a worker could not be set up: {error.message}") from None
        limit = job.settings.time_limit or _UNTIMED
        try:
            if name not in self._warm:
                self.call(_UNTIMED, worker.load_libraries)
                self._warm.add(name)
                if name not in self._cannot_warm and not self._warmed(
                    name, min(limit, worker.WARM_UP_SECONDS)
                ):
                    return self.execute(job)
            self.call(_with_grace(limit), worker.run)
            row: dict[str, Any] = self.call(_UNTIMED, worker.grade)
        except (Lost, DoseDesignError) as error:
            lost = error if isinstance(error, Lost) else Lost("failed", str(error))
            seconds = limit if lost.status == "timeout" else 0.0
            row = Result(
                solver=name,
                seed=job.settings.seed,
                status=lost.status,
                message=lost.message,
                seconds=seconds,
            ).to_dict()
        return row | {"environment": self._environment}

    def _warmed(self, name: str, limit: float) -> bool:
        try:
            self.call(_with_grace(limit), worker.warm_up)
        except Lost:
            self._cannot_warm.add(name)
        return name not in self._cannot_warm

    def discard(self) -> None:
        self._warm.clear()
        super().discard()


def _with_grace(limit: float) -> float:
    """A solver looks at the clock only between steps, so it gets some grace."""
    return 1.1 * limit + 2
