"""Keeping BLAS on one thread: on matrices this small, threads only wait on each other."""

import functools
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
)


def start_single_threaded() -> None:
    """For a process of our own, before numpy is imported: no thread pool is even started."""
    if "numpy" not in sys.modules:
        os.environ.update(dict.fromkeys(VARIABLES, "1"))


def single_thread() -> AbstractContextManager[object]:
    """Limit BLAS for the duration, and restore the caller's setting afterwards."""
    if os.environ.get("OPENBLAS_NUM_THREADS") == os.environ.get("MKL_NUM_THREADS") == "1":
        return nullcontext()
    limit: AbstractContextManager[object] = _controller("scipy.linalg" in sys.modules).limit(
        limits=1
    )
    return limit


@functools.cache
def _controller(with_scipy: bool) -> Any:
    """Finding the loaded libraries is slow, so it is done again only when scipy brings its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
