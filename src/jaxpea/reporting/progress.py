"""Progress on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from jaxpea.reporting.screen import can_redraw, error_console


@contextlib.contextmanager
def progress_bar(
    description: str, total: int, show: bool | None
) -> Iterator[Callable[[int], None]]:
    """Yields the function that counts finished work. None shows it in a terminal or a notebook."""
    from rich.progress import MofNCompleteColumn, Progress

    console = error_console()
    if console.is_jupyter and not can_redraw(console):
        show = show is not False
    elif show is not False and total and can_redraw(console):
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(description, total=total)
            yield lambda count: bar.advance(task, count)
        return
    done, told = 0, -float("inf")

    def advance(count: int) -> None:
        nonlocal done, told
        done += count
        if show and total and (done == total or time.monotonic() > told + 10):
            print(f"{description}: {done} of {total}", file=sys.stderr, flush=True)
            told = time.monotonic()

    advance(0)
    yield advance
