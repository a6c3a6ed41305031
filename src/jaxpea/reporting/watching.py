"""The line on standard error that says what a long job is doing."""

import contextlib
import contextvars
import dataclasses
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator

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
        return f"[{_now() - self.began:.0f} s] {', '.join(filter(None, parts))}"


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
    on_screen, width = _has_screen(), 0
    pause = max(0.0, watch.began + (_QUIET if on_screen else _IN_LOG) - _now())
    while not done.wait(pause):
        line, pause = watch.line, _ON_SCREEN if on_screen else _IN_LOG
        if on_screen:
            line = line[: shutil.get_terminal_size((120, 0)).columns - 1].ljust(width)
            width = len(line)
        print(line, end="\r" if on_screen else "\n", file=sys.stderr, flush=True)
    if width:
        print(" " * width, end="\r", file=sys.stderr, flush=True)
