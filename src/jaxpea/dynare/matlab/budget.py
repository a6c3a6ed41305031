"""The limits on a file's MATLAB. Passing one refuses the file, whatever the line is for."""

import contextlib
import dataclasses
import math
import weakref
from collections.abc import Callable, Iterator

import numpy as np

from jaxpea.dynare import limits
from jaxpea.dynare.matlab.values import Cell, Value
from jaxpea.dynare.source import Place

# So many entries of an array take about as long as a step.
_ENTRIES_PER_STEP = 400
_SMALL = 20
# A bisection ends within so many passes, and each of them may need a solver.
_FEW_PASSES = 60


@dataclasses.dataclass
class _Loop:
    """A loop or a recursion, with the budget's counts as they were at its start."""

    place: Place
    length: float
    steps: float
    work: float
    rate: float
    passes: int = 0


class Budget:
    """`place` is the statement that is running, and `rate` what one step counts for.

    Real files need seconds of MATLAB, so the limit on all steps is high. Nobody should wait that
    long for an endless loop, which therefore has a lower limit of its own.
    """

    def __init__(self, place: Place) -> None:
        self.place, self.rate = place, 1.0
        self._steps, self._depth, self._entries = 0.0, 0, 0
        self._work = 0.0
        """The steps, whatever their rate."""
        self._counted: set[int] = set()
        self._loops: list[_Loop] = []
        self._calls: dict[int, _Loop] = {}

    def spend(self, steps: float = 1) -> None:
        self._steps += steps * self.rate
        self._work += steps
        if self._steps > limits.MATLAB_STEPS:
            raise self.place.error(
                f"MATLAB passes the limit of {limits.MATLAB_STEPS:,} steps. Does a loop never end?"
            )

    @contextlib.contextmanager
    def loop(self, length: float = math.inf) -> Iterator[Callable[[], None]]:
        """Yields the function to call before each pass."""
        loop = _Loop(self.place, length, self._steps, self._work, self.rate)

        def begin_pass() -> None:
            loop.passes += 1
            self.spend(2)
            self._check_loops()

        self._loops.append(loop)
        try:
            yield begin_pass
        finally:
            self._loops.pop()

    def _is_long(self, loop: _Loop) -> bool:
        if loop.passes > _FEW_PASSES:
            return self._work - loop.work > limits.MATLAB_LOOP_STEPS
        return self._steps - loop.steps > limits.MATLAB_LOOP_STEPS * loop.rate

    def _check_loops(self) -> None:
        """A long loop goes on only if its other passes, at the cost of those so far, will fit."""
        if self._work - self._loops[0].work <= limits.MATLAB_LOOP_STEPS:
            return
        end = self._steps
        for loop in filter(self._is_long, reversed(self._loops)):
            end += (end - loop.steps) / loop.passes * (loop.length - loop.passes)
            if loop.length == math.inf:
                raise loop.place.error(
                    f"this loop passes the limit of {limits.MATLAB_LOOP_STEPS:,} steps. "
                    "End it sooner, or write out its result."
                )
            if end > limits.MATLAB_STEPS:
                raise loop.place.error(
                    f"the {loop.length:,} passes of this loop would pass the limit of "
                    f"{limits.MATLAB_STEPS:,} steps. Shorten it, or write out its result."
                )

    def allow(self, entries: float) -> None:
        """Before an array is made."""
        if not entries <= limits.MATLAB_ARRAY:
            raise self.place.error(f"an array passes the limit of {limits.MATLAB_ARRAY:,} entries.")
        self.spend(entries / _ENTRIES_PER_STEP)

    def read(self, values: list[Value]) -> None:
        """Before a function goes through their entries."""
        self.spend(sum(x.size for x in values if type(x) is np.ndarray) / _ENTRIES_PER_STEP)

    def count(self, value: Value) -> None:
        """After a value is made. An array counts until it is freed."""
        array = value.items if type(value) is Cell else value
        if type(value) is str and len(value) > _SMALL:
            self.allow(len(value))
        elif type(array) is np.ndarray and array.size > _SMALL:
            owner = array.base if isinstance(array.base, np.ndarray) else array
            if id(owner) not in self._counted:
                self._counted.add(id(owner))
                self._entries += owner.size
                weakref.finalize(owner, self._freed, id(owner), owner.size).atexit = False
            if self._entries > limits.MATLAB_MEMORY:
                raise self.place.error(
                    f"the arrays pass the limit of {limits.MATLAB_MEMORY:,} entries in all."
                )

    def _freed(self, identity: int, size: int) -> None:
        self._counted.discard(identity)
        self._entries -= size

    @contextlib.contextmanager
    def deeper(self, code: object) -> Iterator[None]:
        """Within a call of `code`. Afterwards the caller's statement is the place again."""
        if self._depth >= limits.MATLAB_DEPTH:
            raise self.place.error(
                f"calls nest deeper than the limit of {limits.MATLAB_DEPTH}. Does one call itself?"
            )
        call = _Loop(self.place, math.inf, self._steps, self._work, self.rate)
        first = self._calls.setdefault(id(code), call)
        first.passes += 1
        if self._is_long(first):
            raise self.place.error(
                f"this recursion passes the limit of {limits.MATLAB_LOOP_STEPS:,} steps."
            )
        place, self._depth = self.place, self._depth + 1
        try:
            yield
        finally:
            if first is call:
                del self._calls[id(code)]
            self.place, self._depth = place, self._depth - 1
