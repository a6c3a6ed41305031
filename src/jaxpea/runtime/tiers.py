"""Programs that start in NumPy, and are compiled once they have run about as long as that takes.

Most of a model's programs run once or a few times, and compiling them would be most of the wait.
Both times are estimated from counts of operations, so a script takes the same path in every run,
unless it comes near a time limit.
"""

import contextlib
import dataclasses
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpea.reporting import watching
from jaxpea.runtime import deadline
from jaxpea.runtime.compilation import Compiled, Others, P, R, Static, Work, process
from jaxpea.runtime.interpreter.graph import OverBudget, Routine, metered
from jaxpea.runtime.interpreter.translation import translated
from jaxpea.runtime.opaque_calls import Runner, opaque_call
from jaxpea.runtime.tracers import constant, is_staged, is_traced

_MOST_KEPT = 64
# A run that overshoots by less than this factor is worth finishing.
_OVERSHOOT = 2


class Interpreted(NamedTuple):
    """A program in NumPy, the types that it takes, and a result of the shape that it gives."""

    routine: Routine
    types: list[np.dtype]
    example: Any

    @property
    def seconds_to_compile(self) -> float:
        """XLA takes longer for each operation, the more there are."""
        return 0.1 + 2.5e-3 * self.routine.length * (1 + self.routine.length / 10_000)


@dataclasses.dataclass
class _Account:
    """One program's time in NumPy so far."""

    is_compiled: bool = False
    program: Interpreted | None = None
    spent: float = 0.0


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
        self.compiled = Compiled(function, static, work)
        """The same function, for a caller who knows that compiling will pay."""
        self._account = functools.lru_cache(_MOST_KEPT)(lambda *_: _Account())

    def translate(self, *args: P.args, **kwargs: P.kwargs) -> None:
        """Get ready for a later call with arguments of these shapes."""
        static, others = self._split(*args, **kwargs)
        account = self._account_of(static, others, jax.tree.leaves(others))
        account.program = account.program or self._interpreted(static, others)

    def _account_of(self, static: Static, others: Others, leaves: list[Any]) -> _Account:
        return self._account(static, jax.tree.structure(others), *map(jax.typeof, leaves))

    def _on_tracers(self, static: Static, others: Others) -> R:
        if is_staged() or is_traced(constant(others)):
            return super()._on_tracers(static, others)
        return opaque_call(_RUNNER, _WithStatic(self._jitted(()), static), others)

    def _on_values(self, static: Static, others: Others, leaves: list[Any]) -> R:
        # An array that its owner has put on a device stays there.
        if is_staged() or any(getattr(x, "committed", False) for x in leaves):
            return super()._on_values(static, others, leaves)
        account = self._account_of(static, others, leaves)
        if account.is_compiled:
            return super()._on_values(static, others, leaves)
        account.program = account.program or self._interpreted(static, others)
        if account.program is not None:
            with contextlib.suppress(OverBudget):
                return _run(account.program, account, leaves)
        account.program, account.is_compiled = None, True
        with watching.doing("compiling"):
            return super()._on_values(static, others, leaves)

    def _interpreted(self, static: Static, others: Others) -> Interpreted | None:
        """None if the program cannot run in NumPy, or has been compiled by an earlier command."""

        def build() -> Interpreted | None:
            with watching.doing("tracing"), _without_collection():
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
    if spent + least > cost:
        raise OverBudget
    arrays = (np.asarray(*pair, order="F") for pair in zip(leaves, program.types, strict=True))
    budget, overshoot = cost - spent, (_OVERSHOOT - 1) * cost
    with metered(budget, overshoot, deadline.check) as meter, np.errstate(all="ignore"):
        results = program.routine(*arrays)
    account.spent += meter.spent
    return jax.tree.structure(program.example).unflatten(jax.device_put(list(results)))


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes millions of objects that live on, which the collector would keep visiting."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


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


class _WithStatic(NamedTuple):
    jitted: Callable[[Static, Others], Any]
    static: Static

    def __call__(self, others: Others) -> Any:
        return self.jitted(self.static, others)


@tiered("function")
def _derived(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    return function(arrays)


def _derived_shapes(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    with _without_collection():
        return _derived._jitted(()).eval_shape((("function", function),), {"arrays": arrays})


_RUNNER = Runner(_derived, _derived_shapes)
