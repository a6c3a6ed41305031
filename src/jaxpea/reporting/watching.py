"""The line on standard error that says what a long job is doing."""

import contextlib
import contextvars
import dataclasses
import sys
import threading
import time
from collections.abc import Callable, Iterator

from jaxpea.errors import visible
from jaxpea.reporting.screen import can_redraw, error_console

# In seconds. A job that ends sooner shows nothing, and a log gets fewer lines than a screen.
_QUIET, _ON_SCREEN, _IN_LOG = 2.0, 0.5, 5.0
_now = time.monotonic


@dataclasses.dataclass
class _Watch:
    """The line has the `title`, the `stage`, how far that has got, and any slow step."""

    began: float
    show: bool | None
    title: str
    stage: Callable[[], str] = str
    detail: str = ""
    step: str = ""
    done: threading.Event | None = None
    writer: threading.Thread | None = None

    @property
    def line(self) -> str:
        parts = f"{self.title} {self.stage()}".strip(), self.detail, self.step
        return visible(f"[{_now() - self.began:.0f} s] {', '.join(filter(None, parts))}")


_current: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("watch", default=None)


@contextlib.contextmanager
def watched(show: bool | None, title: str = "Solving") -> Iterator[None]:
    """None shows the line in a terminal or a notebook, and True also in a log."""
    watch = _Watch(_now(), show, title)
    token = _current.set(watch)
    try:
        yield
    finally:
        _current.reset(token)
        if watch.done and watch.writer:
            watch.done.set()
            watch.writer.join()


def begin(stage: Callable[[], str]) -> None:
    """The text is made only if it is shown."""
    if watch := _current.get():
        watch.stage, watch.detail = stage, ""


def tell(detail: str) -> None:
    if watch := _current.get():
        watch.detail = detail
        _start_writing(watch)


@contextlib.contextmanager
def doing(step: str) -> Iterator[None]:
    if (watch := _current.get()) is None:
        yield
        return
    before, watch.step = watch.step, step
    _start_writing(watch)
    try:
        yield
    finally:
        watch.step = before


def _start_writing(watch: _Watch) -> None:
    """Not before it is needed, since a thread takes a good part of a warm solve to start."""
    if watch.writer is None and watch.show is not False and (watch.show or _has_screen()):
        watch.done = threading.Event()
        # A notebook finds the cell to write to in the context.
        run = contextvars.copy_context().run
        watch.writer = threading.Thread(target=run, args=(_write, watch, watch.done), daemon=True)
        watch.writer.start()


def _has_screen() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def _write(watch: _Watch, done: threading.Event) -> None:
    if done.wait(max(0.0, watch.began + (_QUIET if _has_screen() else _IN_LOG) - _now())):
        return
    if _has_screen() and can_redraw(console := error_console()):
        from rich.live import Live
        from rich.text import Text

        with Live(
            get_renderable=lambda: Text(watch.line, no_wrap=True, overflow="ellipsis"),
            console=console,
            refresh_per_second=1 / _ON_SCREEN,
            transient=True,
            redirect_stdout=False,
        ):
            done.wait()
    while not done.is_set():
        print(watch.line, file=sys.stderr, flush=True)
        done.wait(_IN_LOG)
