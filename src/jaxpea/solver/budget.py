"""The work that a solve's attempts may do. It is counted, and so the same on every machine."""

import math

import numpy as np

from jaxpea.errors import Status, warn
from jaxpea.runtime import deadline
from jaxpea.solver.fixed_point import Limits

MOST_WORK = 2e10
"""The work of a solve, in `pass_work`, after which its limited attempts stop: a few minutes on
two cores. Few models that are unsolved by then would be solved later."""
CUT_SHORT = Status.TIME_LIMIT, Status.WORK_LIMIT

_OUT_OF_TIME = (
    "Time ran out before every method had been tried, and this is the best result so far. "
    "A longer `time_limit` (--time-limit) tries the rest."
)
_OUT_OF_WORK = (
    "The default allowance of work ran out before every method had been tried, and this is the "
    "best result so far. In its place, a `time_limit` (--time-limit) lets the search try the rest."
)


class Budget:
    """It binds only while it `is_limited`, and a user's time limit replaces it."""

    def __init__(self, is_limited: bool) -> None:
        self.spent, self.is_limited = 0.0, is_limited

    @property
    def _left(self) -> float:
        return MOST_WORK - self.spent if self.is_limited and not deadline.is_set() else math.inf

    def limits(self, pass_work: float, gives_up_early: bool) -> Limits:
        passes = np.ceil(min(self._left / max(pass_work, 1), Limits().passes))
        return Limits(np.int32(passes), np.bool_(gives_up_early))

    def has_run_out(self) -> bool:
        """Asked only where there is more to try, and so it warns."""
        if has_run_out := deadline.has_passed() or self._left <= 0:
            warn(_OUT_OF_TIME if deadline.has_passed() else _OUT_OF_WORK)
        return has_run_out

    def has_cut_short(self, status: int) -> bool:
        return status in CUT_SHORT and self.has_run_out()
