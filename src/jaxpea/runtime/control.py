"""Loops and branches over whole programs. The host drives them where values are known."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax

from jaxpea.reporting import watching
from jaxpea.runtime import deadline
from jaxpea.runtime.devices import fetched
from jaxpea.runtime.tracers import is_staged, is_traced

S = TypeVar("S")


class Progress(Protocol):
    """A few numbers of a loop's state. As text, they are a line for the user who waits."""

    @property
    def goes_on(self) -> Any: ...


def repeat(step: Callable[[Any, S], S], fixed: Any, state: S, look: Callable[[S], Progress]) -> S:
    """`state = step(fixed, state)` while it goes on, or until a user's time limit has passed."""
    if is_staged((fixed, state)):
        return jax.lax.while_loop(lambda s: look(s).goes_on, functools.partial(step, fixed), state)
    while (progress := fetched(look(state))).goes_on:
        watching.tell(str(progress))
        try:
            with deadline.interruptible():
                # Ctrl-C ends this wait, and not that of reading a number.
                state = jax.block_until_ready(step(fixed, state))
        except deadline.TimeUp:
            break
    return state


def branch(condition: Any, if_true: Callable[[], S], if_false: Callable[[], S]) -> S:
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()
