"""Running jobs on this machine or on a Dask cluster, and yielding each row as it is done."""

import itertools
import logging
import threading
import uuid
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from dosedesign.base.errors import DoseDesignError, InputError, describe, needs_extra, warn
from dosedesign.base.workers.process import Worker

Tag = TypeVar("Tag")
Rows: TypeAlias = Generator[tuple[Tag, Any], None, None]

_IN_FLIGHT = 2000
_RESUBMISSIONS = 5
_own = threading.local()


def run_locally(
    jobs: Iterable[tuple[Tag, Any]], processes: int, kind: type[Worker] = Worker
) -> Rows[Tag]:
    waiting, slots = iter(jobs), [kind() for _ in range(processes)]
    running: dict[Future[Any], tuple[Tag, Worker]] = {}
    with ThreadPoolExecutor(processes) as threads:

        def feed(slot: Worker) -> None:
            for tag, job in itertools.islice(waiting, 1):
                running[threads.submit(slot.execute, job)] = tag, slot

        try:
            for slot in slots:
                feed(slot)
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    tag, slot = running.pop(future)
                    yield tag, future.result()
                    feed(slot)
        finally:
            for slot in slots:
                slot.close()


def run_on_cluster(
    jobs: Iterable[tuple[Tag, Any]], address: str, kind: type[Worker] = Worker
) -> Rows[Tag]:
    """Each Dask thread supervises a process of its own, so no solver can take a worker down."""
    try:
        import distributed
    except ImportError:
        raise InputError(needs_extra("cluster"), "scheduler") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); start one", "scheduler"
        ) from None
    waiting, command = iter(jobs), uuid.uuid4().hex
    running: dict[Any, tuple[Tag, Any, int]] = {}
    with _lost_cluster(), client:
        if not client.nthreads():
            warn(f"the cluster at {address} has no workers yet; waiting for one")
        finished = distributed.as_completed(loop=client.loop)

        def submit(tag: Tag, job: Any, attempt: int = 0) -> None:
            future = client.submit(_execute_here, command, kind, job, pure=False)
            running[future] = tag, job, attempt
            finished.add(future)

        for tag, job in itertools.islice(waiting, _IN_FLIGHT):
            submit(tag, job)
        for future in finished:
            tag, job, attempt = running.pop(future)
            try:
                row = future.result()
            except InputError:
                raise
            except Exception as error:
                # The worker went away under the job. That is no result, so the job goes out again.
                if attempt == _RESUBMISSIONS or client.status != "running":
                    raise _failed(error) from None
                submit(tag, job, attempt + 1)
                continue
            yield tag, row
            for tag, job in itertools.islice(waiting, 1):
                submit(tag, job)


@contextmanager
def _lost_cluster() -> Iterator[None]:
    """Dask logs tracebacks when its scheduler goes away, and raises errors of its own."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    except (OSError, CancelledError) as error:
        raise _failed(error) from None
    finally:
        logger.setLevel(level)


def _failed(error: BaseException) -> DoseDesignError:
    cause = "its scheduler went away" if isinstance(error, CancelledError) else describe(error)
    return DoseDesignError(f"the cluster failed ({cause}); run the command again")


def _execute_here(command: str, kind: type[Worker], job: Any) -> Any:
    """Each command gets a new process, since a plugin may have been edited after the last."""
    if getattr(_own, "command", None) != command:
        if hasattr(_own, "worker"):
            _own.worker.close()
        _own.command, _own.worker = command, kind()
    return _own.worker.execute(job)
