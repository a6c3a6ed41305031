"""`jax.jit`, with the settings that every jaxpea program wants."""

import dataclasses
import functools
import inspect
import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

import jax

from jaxpea.runtime import devices
from jaxpea.runtime.tracers import constant, is_staged, is_traced
from jaxpea.runtime.width import Size, size_of
from jaxpea.runtime.xla_options import Options, options_for, options_for_accelerator

if TYPE_CHECKING:
    from jaxpea.runtime.program_cache import ProgramCache

P = ParamSpec("P")
R = TypeVar("R")
Work = Callable[..., float]
Static = tuple[tuple[str, Any], ...]
Others = dict[str, Any]
MOST_KEPT = 64


@dataclasses.dataclass
class Process:
    """The command line keeps its programs on disk."""

    cache: "ProgramCache | None" = None


process = Process()


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Float32 products would otherwise use TF32 on a GPU and bfloat16 on a TPU."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


def is_placed(leaves: list[Any]) -> bool:
    """Whether its owner has put an array on a device, where its program must then run."""
    return any(getattr(x, "committed", False) for x in leaves)


class Compiled(Generic[P, R]):
    """A function that XLA compiles, once for each value of its `static` arguments.

    Beside an accelerator it is compiled for the host, unless it suits the accelerator.
    """

    def __init__(
        self, function: Callable[P, R], static: tuple[str, ...], work: Work | None
    ) -> None:
        functools.update_wrapper(self, function)
        self._signature, self._static, self._work = inspect.signature(function), static, work

        # However a call is spelt, it then finds the same trace.
        def by_name(static: Static, others: Others) -> R:
            return full_precision(function)(**dict(static), **others)  # pyright: ignore[reportCallIssue]

        by_name.__name__, self._function = function.__name__, function
        self._jitted = functools.cache(
            lambda options: jax.jit(
                by_name, static_argnums=0, compiler_options=dict(options) or None
            )
        )
        self._facts = functools.lru_cache(MOST_KEPT)(lambda *_: {})

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        static, others = self._split(*args, **kwargs)
        leaves = jax.tree.leaves(others)
        has_tracers = is_traced(leaves)
        if is_staged() or (has_tracers and is_traced(constant(others))):
            return self._jitted(())(static, others)
        if has_tracers:
            return self._under_grad(static, others)
        return self._on_values(static, others, leaves)

    def prepare(self, *args: P.args, **kwargs: P.kwargs) -> R | None:
        """In a command, compile on another core for a later call with arguments of these shapes.

        Returns the shapes of the result, or None if there is nothing to compile, or no other core.
        """
        static, others = self._split(*args, **kwargs)
        name, cache = self._name(static, others), process.cache
        if cache is None or devices.cores() == 1 or not cache.lacks_executable(name):
            return None
        _, placed, options = self._target(static, others, jax.tree.leaves(others))
        cache.begin(name, self._compiler(static, placed, options))
        return self._jitted(()).eval_shape(static, others)

    def _split(self, *args: Any, **kwargs: Any) -> tuple[Static, Others]:
        given = self._signature.bind(*args, **kwargs)
        given.apply_defaults()
        others = dict(given.arguments)
        return tuple((name, others.pop(name)) for name in self._static), others

    def _facts_of(self, static: Static, others: Others, leaves: list[Any]) -> dict[str, Any]:
        """What is known of the program for arguments of these shapes."""
        return self._facts(static, jax.tree.structure(others), *map(jax.typeof, leaves))

    def _size_of(self, static: Static, others: Others, leaves: list[Any]) -> Size:
        def measure() -> Size:
            return size_of(self._jitted(()).trace(static, others).jaxpr)

        if "size" not in (facts := self._facts_of(static, others, leaves)):
            name, cache = ("size", self._name(static, others)), process.cache
            facts["size"] = cache.value(name, measure) if cache else measure()
        return facts["size"]

    def _target(
        self, static: Static, others: Others, leaves: list[Any]
    ) -> tuple[Any, Others, Options]:
        """The host if the program is to move there, the arguments in place, and XLA's options."""
        host = devices.host()
        if devices.has_accelerator():
            stays = host is None or is_placed(leaves)
            if stays or self._size_of(static, others, leaves).suits_accelerator:
                return None, others, options_for_accelerator()
            # `jax.default_device` would trace the program again.
            others = jax.device_put(others, host)
        if self._work:
            return host, others, options_for(self._work(**dict(static), **others))
        return host, others, options_for(10 * sum(getattr(leaf, "size", 1) for leaf in leaves))

    def _under_grad(self, static: Static, others: Others) -> R:
        return self._jitted(())(static, others)

    def _on_values(self, static: Static, others: Others, leaves: list[Any]) -> R:
        host, others, options = self._target(static, others, leaves)
        results = self._by_xla(static, others, options, host)
        # Results that were bound to the host would draw every later program there.
        return results if host is None else devices.kept_on_host(devices.fetched(results))

    def _by_xla(self, static: Static, others: Others, options: Options, host: Any) -> R:
        try:
            if program := self._stored(static, others, options, host):
                return program(others)
            return self._jitted(options)(static, others)
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            # A version of XLA may refuse an option.
            if not any(word in str(error) for word in ("compiler_options", *dict(options))):
                raise
        return self._jitted(())(static, others)

    def _name(self, static: Static, others: Others) -> tuple[Any, ...]:
        """What identifies the program on disk."""
        leaves, tree = jax.tree.flatten(others)
        types = ((x.shape, str(x.dtype)) for x in map(jax.typeof, leaves))
        return self._function.__module__, self._function.__qualname__, static, tree, *types

    def _stored(self, static: Static, others: Others, options: Options, host: Any) -> Any:
        if process.cache is None:
            return None
        name, device = self._name(static, others), host or devices.default_device()
        return process.cache.executable(
            name, device, lambda: self._compiler(static, others, options)()
        )

    def _compiler(self, static: Static, others: Others, options: Options) -> Callable[[], Any]:
        """Traces now, and leaves to the returned function the part that needs no Python."""

        def renamed(others: Others) -> R:
            return self._jitted(())(static, others)

        # A new name evades JAX's cache, whose programs lose their code if stored again.
        renamed.__name__ = f"{self._function.__name__}_{uuid.uuid4().hex}"
        return functools.partial(jax.jit(renamed).lower(others).compile, dict(options) or None)


def compiled(*static: str, work: Work | None = None) -> Callable[[Callable[P, R]], Compiled[P, R]]:
    """`work` estimates from the arguments, by name, how many numbers a run computes. By default
    that is ten for each number in them."""
    return lambda function: Compiled(function, static, work)
