"""The limits on a file's MATLAB. Passing one refuses the file, whatever the line is for."""

import contextlib
import weakref
from collections.abc import Iterator

import numpy as np

from jaxpea.dynare import limits
from jaxpea.dynare.matlab.values import Cell, Value
from jaxpea.dynare.source import Place

# So many entries of an array take about as long as a step.
_ENTRIES_PER_STEP = 200
_SMALL = 20


class Budget:
    """`place` is the statement that is running, and `rate` what one step counts for."""

    def __init__(self, place: Place) -> None:
        self.place, self.rate = place, 1.0
        self._steps, self._depth, self._entries = 0.0, 0, 0
        self._counted: set[int] = set()

    def spend(self, steps: float = 1) -> None:
        self._steps += steps * self.rate
        if self._steps > limits.MATLAB_STEPS:
            raise self.place.error(
                f"MATLAB passes the limit of {limits.MATLAB_STEPS:,} steps. Does a loop never end?"
            )

    def allow(self, entries: float) -> None:
        """Before an array is made."""
        if not entries <= limits.MATLAB_ARRAY:
            raise self.place.error(f"an array passes the limit of {limits.MATLAB_ARRAY:,} entries.")
        self.spend(entries / _ENTRIES_PER_STEP)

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
    def deeper(self) -> Iterator[None]:
        """Within a call. Afterwards the caller's statement is the place again."""
        if self._depth >= limits.MATLAB_DEPTH:
            raise self.place.error(
                f"calls nest deeper than the limit of {limits.MATLAB_DEPTH}. Does one call itself?"
            )
        place, self._depth = self.place, self._depth + 1
        try:
            yield
        finally:
            self.place, self._depth = place, self._depth - 1
