"""A user's `time_limit`. Nothing else that decides a result reads the time."""

import contextlib
import contextvars
import math
import numbers
import time
from collections.abc import Iterator

from jaxpea.errors import InputError

_now = time.monotonic
_end: contextvars.ContextVar[float | None] = contextvars.ContextVar("end", default=None)
_is_interruptible = contextvars.ContextVar("is_interruptible", default=False)


class TimeUp(Exception):
    """The time limit has passed."""


def _check_limit(seconds: object) -> None:
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real) or not float(seconds) > 0:
        raise InputError(f"The time limit must be a positive number of seconds, not {seconds!r}.")


@contextlib.contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """None sets no limit. A limit that is already in force holds too."""
    if seconds is not None:
        _check_limit(seconds)
    token = _end.set(_end.get() if seconds is None else _now() + min(seconds_left(), seconds))
    try:
        yield
    finally:
        _end.reset(token)


def is_set() -> bool:
    """Also if it is infinite."""
    return _end.get() is not None


def seconds_left() -> float:
    return math.inf if (end := _end.get()) is None else end - _now()


def has_passed() -> bool:
    return seconds_left() <= 0


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Within it, `check` raises TimeUp once the limit has passed."""
    token = _is_interruptible.set(True)
    try:
        check()
        yield
    finally:
        _is_interruptible.reset(token)


def check() -> None:
    if _is_interruptible.get() and has_passed():
        raise TimeUp
