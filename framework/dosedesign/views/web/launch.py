"""Serving the page to this machine's browser."""

import socket
from importlib.util import find_spec
from typing import Annotated

from dosedesign.base.errors import InputError, needs_extra
from dosedesign.base.records import Between, convert
from dosedesign.design.preparation import planned
from dosedesign.trial.problem.problem import Problem

_LOOPBACK = "127.0.0.1"
_MESSAGE_BYTES = 1_000_000


def app(problem: Problem | None = None, *, port: int = 0, browser: bool = True) -> None:
    """Serve the page until interrupted. Port 0 is any free one."""
    if find_spec("shiny") is None:
        raise InputError(f"the page {needs_extra('app')}")
    import webbrowser
    from concurrent.futures import ThreadPoolExecutor, wait

    import uvicorn

    from dosedesign.views.web.server import application

    problem = None if problem is None else planned(problem, None)
    try:
        listener = socket.create_server(
            (_LOOPBACK, convert(Annotated[int, Between(0, 65535)], port, "port"))
        )
    except OSError as error:
        raise InputError(
            f"{port} cannot be used ({error.strerror}); choose another", "port"
        ) from None
    with listener, ThreadPoolExecutor(1) as thread:
        port = listener.getsockname()[1]
        guarded = application(problem, port)
        config = uvicorn.Config(
            guarded,
            log_level="warning",
            ws_max_size=_MESSAGE_BYTES,
            proxy_headers=False,
            timeout_graceful_shutdown=2,
        )
        server = uvicorn.Server(config)
        # In a thread, since a notebook's own has an event loop running already.
        serving = thread.submit(server.run, [listener])
        try:
            print(f"The page is at http://{_LOOPBACK}:{port}/ until you press Ctrl-C.", flush=True)
            if browser:
                webbrowser.open(f"http://{_LOOPBACK}:{port}/")
            while wait([serving], timeout=0.3).not_done:  # Windows interrupts no endless wait.
                pass
            serving.result()
        finally:
            server.should_exit = True
