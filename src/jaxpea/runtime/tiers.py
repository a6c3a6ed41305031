"""Programs that start in NumPy, and are compiled once they have run about as long as that takes.

Most of a model's programs run once or a few times, and compiling them would be most of the wait.
Both times are estimated from counts of operations, so a script takes the same path in every run,
unless it comes near a user's time limit. Beside an accelerator, a wide program goes there at once.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpea.collector import without_collection
from jaxpea.reporting import watching
from jaxpea.runtime import deadline, devices
from jaxpea.runtime.compilation import (
    MOST_KEPT,
    Compiled,
    Others,
    P,
    R,
    Static,
    Work,
    is_placed,
    process,
)
from jaxpea.runtime.interpreter.graph import OverBudget, Routine, metered
from jaxpea.runtime.interpreter.translation import translated
from jaxpea.runtime.opaque_calls import Runner, opaque_call
from jaxpea.runtime.xla_options import SMALL_WORK

# A run that overshoots by less than this factor is worth finishing.
_OVERSHOOT = 2
# Rough seconds for the host to call a program, and for each array that it hands in or out.
_PER_CALL, _PER_ARRAY = 3e-4, 1.5e-5
# For a program that has no routine to estimate it by.
_SECONDS_TO_COMPILE = 1.0
# The share of the time to compile that a staged function must have taken. It is under 1, so that
# the whole is compiled before its longest stage would be.
_PAID = 0.5


class Interpreted(NamedTuple):
    """A program in NumPy, the types that it takes, and a result of the shape that it gives."""

    routine: Routine
    types: list[np.dtype]
    example: Any

    @property
    def seconds_to_compile(self) -> float:
        """XLA takes longer for each operation, the more there are."""
        return 0.1 + 2.5e-3 * self.routine.length * (1 + self.routine.length / 10_000)


@dataclasses.dataclass(eq=False)
class _Account:
    """One program's time in NumPy so far, and its `cost` to compile."""

    is_compiled: bool = False
    program: Interpreted | None = None
    spent: float = 0.0
    cost: float = _SECONDS_TO_COMPILE
    calls: int = 0


@dataclasses.dataclass
class _Ledger:
    """The time that a staged function has spent outside XLA, and the stages that it has called."""

    spent: float = 0.0
    calls: int = 0
    stages: set[_Account] = dataclasses.field(default_factory=set)

    @property
    def has_paid(self) -> bool:
        return self.calls > 1 and self.spent >= _PAID * sum(x.cost for x in self.stages)


_ledger: contextvars.ContextVar[_Ledger | None] = contextvars.ContextVar("ledger", default=None)


@functools.lru_cache(MOST_KEPT)
def _calls_that_paid(static: Static) -> list[int]:
    """After how many calls each staged function with these static arguments was compiled."""
    return []


class Tiered(Compiled[P, R]):
    def __init__(
        self,
        function: Callable[P, R],
        static: tuple[str, ...],
        work: Work | None,
        saving: Work | None = None,
    ) -> None:
        super().__init__(_strongly_typed(function), static, work)
        self._saving = saving or (lambda **_: 1.0)

    def translate(self, *args: P.args, **kwargs: P.kwargs) -> None:
        """Get ready for a later call with arguments of these shapes."""
        static, others = self._split(*args, **kwargs)
        account = self._account_of(static, others, jax.tree.leaves(others))
        account.program = account.program or self._interpreted(static, others)

    def _account_of(self, static: Static, others: Others, leaves: list[Any]) -> _Account:
        return self._facts_of(static, others, leaves).setdefault("account", _Account())

    def _under_grad(self, static: Static, others: Others) -> R:
        return opaque_call(_RUNNER, _WithStatic(self._jitted(()), static), others)

    def _on_values(self, static: Static, others: Others, leaves: list[Any]) -> R:
        if is_placed(leaves):
            return super()._on_values(static, others, leaves)
        account = self._account_of(static, others, leaves)
        account.calls, before = account.calls + 1, account.spent
        results = self._in_its_tier(account, static, others, leaves)
        if ledger := _ledger.get():
            arrays = len(leaves) + len(jax.tree.leaves(results))
            ledger.spent += account.spent - before + _PER_CALL + _PER_ARRAY * arrays
            ledger.stages.add(account)
        return results

    def _in_its_tier(
        self, account: _Account, static: Static, others: Others, leaves: list[Any]
    ) -> R:
        if account.is_compiled:
            return super()._on_values(static, others, leaves)
        # A program that is called as often as a staged function was stands in the same loop.
        is_hot = static and any(account.calls > n for n in _calls_that_paid(static))
        size = self._size_of(static, others, leaves) if devices.has_accelerator() else None
        if is_hot or (size and size.is_wide):
            account.program = None
        else:
            account.program = account.program or self._interpreted(static, others)
        if account.program is not None:
            with contextlib.suppress(OverBudget):
                results = _run(account.program, account, leaves)
                # The meter leaves out large products and factorings, which only a device speeds up.
                account.spent += size.seconds_to_save if size else 0
                return results
        account.program, account.is_compiled = None, True
        with watching.doing("compiling"):
            return super()._on_values(static, others, leaves)

    def _interpreted(self, static: Static, others: Others) -> Interpreted | None:
        """None if the program cannot run in NumPy, or has been compiled by an earlier command."""

        def build() -> Interpreted | None:
            with watching.doing("tracing"), without_collection():
                traced = self._jitted(()).trace(static, others)
                saving = self._saving(**others)
                routine = None if traced.jaxpr.effects else translated(traced.jaxpr, saving)
            if routine is None or not routine.is_supported:
                return None
            example = jax.tree.map(lambda _: 0, traced.out_info)
            return Interpreted(routine, [x.dtype for x in traced.jaxpr.in_avals], example)

        if process.cache is None:
            return build()
        name = self._name(static, others)
        return None if process.cache.has_executable(name) else process.cache.value(name, build)


def _run(program: Interpreted, account: _Account, leaves: list[Any]) -> Any:
    """Raises OverBudget if it is better to compile."""
    cost, least = program.seconds_to_compile, program.routine.least_seconds
    # Compiling cannot be cut short, so it is not begun where it would pass a time limit.
    spent = account.spent if _OVERSHOOT * cost < deadline.seconds_left() else 0
    account.cost = cost
    if spent + least > cost:
        raise OverBudget
    leaves = devices.fetched(leaves) if devices.has_accelerator() else leaves
    arrays = (np.asarray(*pair, order="F") for pair in zip(leaves, program.types, strict=True))
    budget, overshoot = cost - spent, (_OVERSHOOT - 1) * cost
    with (
        metered(budget, overshoot, deadline.check) as meter,
        np.errstate(all="ignore"),
        devices.on_host(),
    ):
        results = program.routine(*arrays)
    account.spent += meter.spent
    return jax.tree.structure(program.example).unflatten(devices.kept_on_host(list(results)))


def _strongly_typed(function: Callable[P, R]) -> Callable[P, R]:
    """NumPy has no weak types, and the two tiers must agree."""

    def strong(x: Any) -> Any:
        kind = jax.typeof(x)
        return jax.lax.convert_element_type(x, kind.dtype) if kind.weak_type else x

    @functools.wraps(function)
    def typed(*args: P.args, **kwargs: P.kwargs) -> R:
        return jax.tree.map(strong, function(*args, **kwargs))

    return typed


def tiered(
    *static: str, work: Work | None = None, saving: Work | None = None
) -> Callable[[Callable[P, R]], Tiered[P, R]]:
    """As `compiled`. The results of the two tiers differ by rounding.

    `saving` is the share of NumPy's time for arithmetic that compiling saves, if not nearly all.
    """
    return lambda function: Tiered(function, static, work, saving)


class Staged(Compiled[P, R]):
    """The host runs the function, and each of its stages is a program.

    A small one spends most of its time between its stages, and so becomes a single program once
    its calls have paid for that.
    """

    def __init__(self, function: Callable[P, R], static: tuple[str, ...], work: Work) -> None:
        super().__init__(function, static, work)
        self._size = work

    def _by_stages(self, static: Static, others: Others) -> R:
        return self._function(**dict(static), **others)  # pyright: ignore[reportCallIssue]

    def _under_grad(self, static: Static, others: Others) -> R:
        return self._by_stages(static, others)

    def _on_values(self, static: Static, others: Others, leaves: list[Any]) -> R:
        # One program could not be stopped.
        if deadline.seconds_left() < math.inf:
            return self._by_stages(static, others)
        facts = self._facts_of(static, others, leaves)
        if "is_compiled" in facts:
            return super()._on_values(static, others, leaves)
        ledger = facts.setdefault("ledger", _Ledger())
        if ledger.has_paid and self._size(**dict(static), **others) <= SMALL_WORK:
            facts["is_compiled"] = True
            _calls_that_paid(static).append(ledger.calls)
            with watching.doing("compiling"):
                return super()._on_values(static, others, leaves)
        ledger.calls, token = ledger.calls + 1, _ledger.set(ledger)
        try:
            return self._by_stages(static, others)
        finally:
            _ledger.reset(token)


def staged(*static: str, work: Work) -> Callable[[Callable[P, R]], Staged[P, R]]:
    """As `compiled`, for a function that only calls `tiered` ones."""
    return lambda function: Staged(function, static, work)


class _WithStatic(NamedTuple):
    jitted: Callable[[Static, Others], Any]
    static: Static

    def __call__(self, others: Others) -> Any:
        return self.jitted(self.static, others)


@tiered("function")
def _derived(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    return function(arrays)


def _derived_shapes(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    with without_collection():
        return _derived._jitted(()).eval_shape((("function", function),), {"arrays": arrays})


_RUNNER = Runner(_derived, _derived_shapes)
