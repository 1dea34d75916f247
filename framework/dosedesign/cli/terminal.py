"""Results to standard output; progress and warnings to standard error."""

import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO

from dosedesign.base.progress import announcing_to
from dosedesign.base.stored import Stored
from dosedesign.base.table import printable

_PATIENCE = 0.5
"""Seconds of work before progress is shown."""


def show(answer: Stored, *, as_json: bool) -> None:
    if as_json:
        print(answer.to_json())
        return
    on_terminal = sys.stdout.isatty()
    width = shutil.get_terminal_size().columns if on_terminal else None
    colour = obeys_escape_codes(sys.stdout) and not os.environ.get("NO_COLOR")
    write_tables("\n\n".join(table.text(width, colour=colour) for table in answer.tables()))


def obeys_escape_codes(stream: TextIO) -> bool:
    """A dumb terminal prints them as they are, and so does an old Windows console."""
    if not stream.isatty() or os.environ.get("TERM", "").lower() in ("dumb", "unknown"):
        return False
    from rich.console import detect_legacy_windows

    return not detect_legacy_windows()


def write_tables(text: str) -> None:
    """With plain rules on a terminal that has no box-drawing characters."""
    has_boxes = "─".encode(sys.stdout.encoding or "utf-8", "ignore")
    print(text if has_boxes else text.replace("─", "-"))


def write_out(text: str) -> None:
    """A file's content on standard output: in UTF-8, whatever the terminal's encoding."""
    sys.stdout.buffer.write(text.encode())


def complain(kind: str, message: str) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    complain("warning", str(message))


@contextmanager
def working(activity: str) -> Iterator[Callable[[str], None]]:
    """Show a spinner on a terminal once the work takes a while. Yields a way to say what is done.

    Whatever a plugin prints meanwhile goes to standard error, so that it cannot spoil a result.
    """
    texts, done = [activity], threading.Event()

    def update(detail: str) -> None:
        texts[0] = printable(f"{activity}: {detail}")

    def spin() -> None:
        if done.wait(_PATIENCE):
            return
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = (
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
        )
        with Progress(
            *columns,
            console=Console(stderr=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        ) as display:
            task = display.add_task(texts[0], total=None)
            while not done.wait(0.15):
                display.update(task, description=texts[0], refresh=True)

    spinner = threading.Thread(target=spin, daemon=True)
    if obeys_escape_codes(sys.stderr):
        spinner.start()
    try:
        with redirect_stdout(sys.stderr), announcing_to(update):
            yield update
    finally:
        done.set()
        if spinner.is_alive():
            spinner.join()
