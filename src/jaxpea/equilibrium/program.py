"""A model's function, traced once, and what its arithmetic shows about it."""

import functools
import hashlib
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from jaxpea.equilibrium.bounds import KINKS, SUMS, Bounds, Read, is_stated
from jaxpea.equilibrium.listing import Listing, exact_digest
from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.spelling import with_plain_kinks
from jaxpea.errors import InputError
from jaxpea.numerics.arrays import real
from jaxpea.runtime import full_precision, is_traced

Inputs = Mapping[str, Mapping[str, Any]]
HELD = "held"
"""An optional group of inputs: by a kink's result, whether it must take its first operand."""
UNITS = "units"
"""An optional group of inputs, whose entry "sides" holds the usual sizes of the outputs' sides."""

_FIXED = "p", "steady"
_PRODUCTS = {"mul", "div", "convert_element_type", "broadcast_in_dim"}
_JUMPS = {"lt", "le", "gt", "ge", "sign", "heaviside", "floor", "ceil", "round"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem"}


class Corridor(NamedTuple):
    """A kink that is one `side` of the output `name`, and whose operand `limit` is a limit too."""

    name: str
    side: int
    limit: int


class Program:
    """A function from groups of named arrays to named arrays, of which any part can be run."""

    def __init__(
        self, function: Callable[[Inputs], Mapping[str, Any]], groups: Mapping[str, Layout]
    ) -> None:
        self._inputs = [(group, name) for group, layout in groups.items() for name in layout.names]
        self._zeros = [np.zeros(groups[group].shape[name], real()) for group, name in self._inputs]
        names: list[str] = []

        def on_leaves(*leaves: Array) -> list[Array]:
            inputs: dict[str, dict[str, Array]] = {group: {} for group in groups}
            for (group, name), leaf in zip(self._inputs, leaves, strict=True):
                inputs[group][name] = leaf
            outputs = function(inputs)
            names.extend(outputs)
            return [_as_real(name, value) for name, value in outputs.items()]

        self._written = jax.make_jaxpr(full_precision(on_leaves))(*self._zeros)
        if is_traced(self._written.consts):
            raise InputError(
                "A model's function uses a value that JAX is tracing. "
                "Make it a parameter, and pass its value to solve."
            )
        varying = [group not in _FIXED for group, _ in self._inputs]
        self._closed = with_plain_kinks(self._written, varying)
        jaxpr = self._closed.jaxpr
        self.outputs = Layout(tuple(names), tuple(a.shape for a in self._closed.out_avals))  # pyright: ignore[reportAttributeAccessIssue]
        self.output = dict(zip(names, jaxpr.outvars, strict=True))
        self.input = dict(zip(jaxpr.invars, self._inputs, strict=True))
        self.maker = {var: step for step in jaxpr.eqns for var in step.outvars}
        self._bounds = Bounds(self)
        self._depends = {var: frozenset([read]) for var, read in self.input.items()}
        for step in jaxpr.eqns:
            reads = frozenset().union(*map(self.inputs_of, step.invars))
            self._depends |= dict.fromkeys(step.outvars, reads)

    def __call__(self, inputs: Inputs, names: Sequence[str] | None = None) -> dict[str, Array]:
        names = self.outputs.names if names is None else names
        return dict(zip(names, self.run(inputs, [self.output[n] for n in names]), strict=True))

    def flat(self, inputs: Inputs, names: Sequence[str] | None = None) -> Array:
        outputs = self(inputs, names)
        return Layout.of(outputs).join(outputs)

    def as_written(self, inputs: Inputs) -> dict[str, Array]:
        """Before kinks were made plain. A `where` passes over a NaN, and a `max` does not."""
        if self._written is self._closed:
            return self(inputs)
        leaves = [
            inputs.get(group, {}).get(name, zero)
            for (group, name), zero in zip(self._inputs, self._zeros, strict=True)
        ]
        return dict(zip(self.outputs.names, jaxpr_as_fun(self._written)(*leaves), strict=True))

    @functools.cached_property
    def listing(self) -> Listing:
        return Listing.of(self._written)

    @functools.cached_property
    def digest(self) -> str:
        """Equal for programs that compute the same thing in the same way."""
        content = exact_digest(self._written), self._inputs, self.outputs
        digest = hashlib.sha256(repr(content).encode())
        # A listing leaves out `first_is_bound`, which matters where it overrules the structure.
        for place, step in enumerate(self._closed.jaxpr.eqns):
            if is_stated(step) and self._bounds.inferred(step) is not step.invars[0]:
                digest.update(f"first is bound at {place}".encode())
        return digest.hexdigest()

    def reads(self, group: str, names: Iterable[str] | None = None) -> set[str]:
        """The inputs of one group on which these outputs depend."""
        outputs = self.outputs.names if names is None else names
        return self._reads(group, [self.output[name] for name in outputs])

    @functools.cached_property
    def bare(self) -> dict[str, Any]:
        """Each output without the constant factors around it, which an equation can do without."""
        return {name: self.without_factors(var) for name, var in self.output.items()}

    def without_factors(self, var: Any) -> Any:
        while (operation := self.operation(var)) in {"mul", "div", *SUMS}:
            operands = self.maker[var].invars
            moving = [x for x in operands if self.varies(x)]
            if len(moving) != 1 or (moving[0].aval.shape, moving[0].aval.dtype) != (
                var.aval.shape,
                var.aval.dtype,
            ):
                break
            shifts = any(x is not moving[0] and not _is_zero(x) for x in operands)
            if (operation in SUMS and shifts) or (operation == "div" and moving[0] is operands[1]):
                break
            var = moving[0]
        return var

    def expects(self, var: Any) -> bool:
        return bool(self._reads("E", [var]))

    def terms(self, inputs: Inputs, names: Sequence[str]) -> dict[str, Array]:
        """The terms that add up to each bare output, stacked on a new first axis."""
        found = [self._terms(self.bare[name]) for name in names]
        # The size of a logarithm depends on the units under it, and an error in it is relative.
        logs = [[x for x in terms if self.operation(x) == "log"] for terms in found]
        found = [
            [] if any(map(self.expects, own)) else terms
            for terms, own in zip(found, logs, strict=True)
        ]
        values = iter(self.run(inputs, [term for terms in found for term in terms]))
        stacked = {}
        for name, terms, own in zip(names, found, logs, strict=True):
            parts = [next(values) for _ in terms] + [jnp.ones(())] * bool(own)
            stacked[name] = jnp.stack(
                [jnp.broadcast_to(x, self.outputs.shape[name]) for x in parts]
            )
        return stacked

    def positive(self, names: Iterable[str] | None = None) -> set[Read]:
        """The inputs that these outputs divide by, or put under a log, a root or a real power."""
        outputs = self.outputs.names if names is None else names
        pending = []
        for step in (x for x in self._steps([self.output[n] for n in outputs])[0] if x.invars):
            operation, exponent = step.primitive.name, step.invars[-1]
            power = exponent.val if isinstance(exponent, Literal) else step.params.get("y", np.nan)
            whole = np.all((np.mod(power, 1) == 0) & (np.asarray(power) >= 0))
            if operation in ("log", "sqrt", "rsqrt") or (operation.endswith("pow") and not whole):
                pending.append(step.invars[0])
            elif operation == "div":
                pending.append(step.invars[1])
        return self.sources(pending, _PRODUCTS)

    def factors(self, name: str) -> list[set[Read] | None]:
        """`deciding_sign` for each term of an output."""
        output = self.output[name]
        if self.operation(output) in KINKS:
            return [None]
        return [*map(self.deciding_sign, self._terms(output))]

    def deciding_sign(self, term: Any) -> set[Read] | None:
        """The varying inputs whose signs decide that of a value.

        None if it is not a product of inputs, constants, powers and exponentials.
        """
        pending, seen = [term], set()
        while pending:
            var = pending.pop()
            operation = self.operation(var)
            if operation in ("exp", "pow", "sqrt", "rsqrt") or not self.varies(var) or var in seen:
                continue
            seen.add(var)
            if operation in {*_PRODUCTS, "neg", "integer_pow"}:
                pending.extend(self.maker[var].invars)
            elif var not in self.input:
                return None
        return {self.input[var] for var in seen if var in self.input}

    def exponentiated(self) -> set[Read]:
        """The inputs that stand, alone or in a sum, in an exponential."""
        steps = self._closed.jaxpr.eqns
        return self.sources([s.invars[0] for s in steps if s.primitive.name == "exp"], SUMS)

    def is_linear(self, name: str, read: Read | None = None) -> bool:
        """Whether an output is, on its face, affine in one input, or in all that vary."""
        moving = {v for v, r in self.input.items() if (r == read if read else self.varies(v))}
        for step in self._steps([self.output[name]])[0]:
            moves = [not isinstance(var, Literal) and var in moving for var in step.invars]
            if any(moves):
                operation = step.primitive.name
                scales = (operation == "mul" and sum(moves) == 1) or (operation, moves) == (
                    "div",
                    [True, False],
                )
                if _compares(step) or (operation not in SUMS and not scales):
                    return False
                moving.update(step.outvars)
        return True

    @functools.cached_property
    def kinks(self) -> dict[str, tuple[Any, Any]]:
        """Each `max` and `min` of variables, named for its first output: (result, bound)."""
        found, seen = {}, set()
        for name, output in self.output.items():
            steps = [
                step
                for step in self._steps([output])[0]
                if step.primitive.name in KINKS
                and step.outvars[0] not in seen
                and self.varies(step.outvars[0])
            ]
            for count, step in enumerate(steps, 1):
                seen.add(step.outvars[0])
                bound = self._bounds.of(step)
                found[name if len(steps) == 1 else f"{name} ({count})"] = step.outvars[0], bound
        return found

    @functools.cached_property
    def compares(self) -> bool:
        """Whether it may test what varies against an exact value, as `==` or an index does."""
        steps = self._steps(list(self.output.values()))[0]
        return any(_compares(step) for step in steps if any(map(self.varies, step.invars)))

    def has_kink(self, name: str) -> bool:
        steps = self._steps([self.output[name]])[0]
        return any(x.primitive.name in KINKS and self.varies(x.outvars[0]) for x in steps)

    def has_jump(self, names: Iterable[str]) -> bool:
        """Whether these outputs compare or round something that varies."""
        steps = self._steps([self.output[name] for name in names])[0]
        # JAX's normal distribution function compares only to choose between two equal formulas.
        smooth = {id(x.invars[0]) for x in steps if x.primitive.name in ("erf", "erfc")}
        return any(
            x.params.get("name", x.primitive.name) in _JUMPS
            and self.varies(x.outvars[0])
            and id(x.invars[0]) not in smooth
            for x in steps
        )

    @functools.cached_property
    def complementarities(self) -> list[str]:
        """The outputs that are themselves a `max` or a `min`."""
        return [name for name, var in self.bare.items() if self.operation(var) in KINKS]

    @functools.cached_property
    def corridors(self) -> dict[Any, Corridor]:
        """The inner kinks of outputs with two limits, such as max(x - high, min(x - low, f))."""

        def moving(var: Any) -> set[Read]:
            return {read for read in self.inputs_of(var) if read[0] not in _FIXED}

        found = {}
        for name in self.complementarities:
            sides = self.maker[self.bare[name]].invars
            for side, inner in enumerate(sides):
                if self.operation(inner) in KINKS and self.varies(inner):
                    alike = [moving(x) == moving(sides[1 - side]) for x in self.maker[inner].invars]
                    if sum(alike) == 1:
                        found[inner] = Corridor(name, side, alike.index(True))
        return found

    def _operands(self, inputs: Inputs, kink: Any) -> list[Array]:
        """Of a kink. A corridor's inner limit is put in the units of the other operand."""
        operands = self.run(inputs, self.maker[kink].invars)
        if corridor := self.corridors.get(kink):
            units = self.units(inputs, corridor.name)
            operands[corridor.limit] *= units[corridor.side] / units[1 - corridor.side]
        return operands

    def units(self, inputs: Inputs, name: str) -> Array:
        """The usual sizes of the two sides of an output, on a new first axis."""
        span, shape = self.outputs.span[name], self.outputs.shape[name]
        if UNITS not in inputs:
            return jnp.ones((2, *shape))
        return inputs[UNITS]["sides"][:, span.start : span.stop].reshape(2, *shape)

    def pressure(self, inputs: Inputs, kink: str) -> Array:
        """Positive where a kink takes its bound, and negative where it takes its other side."""
        result, bound = self.kinks[kink]
        operands = self.maker[result].invars
        first, second = self._operands(inputs, result)
        for name in [name for name in self.complementarities if self.bare[name] is result][:1]:
            units = self.units(inputs, name)
            first, second = first / units[0], second / units[1]
        takes_larger = self.operation(result) == "max"
        return first - second if takes_larger == (bound is operands[0]) else second - first

    def binding(self, inputs: Inputs) -> dict[str, Array]:
        """Whether each kink takes the side that is its bound."""
        held, found = inputs.get(HELD, {}), {}
        for name, (result, bound) in self.kinks.items():
            if result in held:
                found[name] = held[result] == (bound is self.maker[result].invars[0])
            else:
                found[name] = self.pressure(inputs, name) >= 0
        return found

    def sources(self, pending: list[Any], operations: set[str]) -> set[Read]:
        """The inputs that reach these values through the given operations alone."""
        seen = set()
        while pending:
            var = pending.pop()
            if not isinstance(var, Literal) and var not in seen:
                seen.add(var)
                if self.operation(var) in operations:
                    pending.extend(self.maker[var].invars)
        return {self.input[var] for var in seen if var in self.input}

    def varies(self, var: Any) -> bool:
        return any(group not in _FIXED for group, _ in self.inputs_of(var))

    def inputs_of(self, var: Any) -> frozenset[Read]:
        return frozenset() if isinstance(var, Literal) else self._depends.get(var, frozenset())

    def operation(self, var: Any) -> str | None:
        step = None if isinstance(var, Literal) else self.maker.get(var)
        return step.primitive.name if step else None

    def _terms(self, output: Any) -> list[Any]:
        parts = [output]
        if self.operation(output) in KINKS:
            sides = self.maker[output].invars
            parts = [side for side in sides if self.expects(side)] or list(sides)
        return self.summands(parts) or [output]

    def summands(self, values: Sequence[Any]) -> list[Any]:
        """The terms, other than zero, of which these values are sums."""
        pending, terms = list(values), []
        while pending:
            var = pending.pop()
            if self.operation(var) in SUMS:
                pending.extend(self.maker[var].invars)
            elif not _is_zero(var):
                terms.append(var)
        return terms

    def powers(self, names: Iterable[str]) -> list[tuple[Any, Any]]:
        """The base and the exponent of each real power, in these outputs, whose base varies."""
        steps = self._steps([self.output[name] for name in names])[0]
        found = (tuple(step.invars) for step in steps if step.primitive.name == "pow")
        return [(base, exponent) for base, exponent in found if self.varies(base)]

    def _reads(self, group: str, outputs: Sequence[Any]) -> set[str]:
        reads = (read for var in outputs for read in self.inputs_of(var))
        return {name for its_group, name in reads if its_group == group}

    def _steps(self, outputs: Sequence[Any], given: Container = ()) -> tuple[list[Any], set[Any]]:
        """The operations that the outputs need, in order, and the values that those use."""
        needed = {var for var in outputs if not isinstance(var, Literal)}
        steps = []
        for step in reversed(self._closed.jaxpr.eqns):
            if not needed.isdisjoint(step.outvars) and step.outvars[0] not in given:
                steps.append(step)
                needed.update(var for var in step.invars if not isinstance(var, Literal))
        return steps[::-1], needed

    def run(self, inputs: Inputs, outputs: Sequence[Any]) -> list[Array]:
        held: Mapping[Any, Array] = inputs.get(HELD, {})
        apart = dict.fromkeys([*held, *(self.corridors if UNITS in inputs else ())])
        steps, needed = self._steps(outputs, apart)
        leaves = [
            inputs[group][name] if var in needed else zero
            for (var, (group, name)), zero in zip(self.input.items(), self._zeros, strict=True)
        ]
        part = self._closed.jaxpr.replace(eqns=steps, outvars=list(outputs))
        if kinks := [var for var in apart if var in needed]:
            for kink in kinks:
                a, b = self._operands(inputs, kink)
                takes_first = (a >= b if self.operation(kink) == "max" else a <= b) | jnp.isnan(a)
                leaves.append(jnp.where(held.get(kink, takes_first), a, b))
            unnamed = part.debug_info.with_unknown_names()
            part = part.replace(invars=[*part.invars, *kinks], debug_info=unnamed)
        return [
            jnp.asarray(x) for x in jaxpr_as_fun(ClosedJaxpr(part, self._closed.consts))(*leaves)
        ]


def _compares(step: Any) -> bool:
    if step.primitive.name == "convert_element_type":
        return not jnp.issubdtype(step.outvars[0].aval.dtype, jnp.floating)
    inner = (x for jaxpr in jaxprs_in_params(step.params) for x in jaxpr.eqns)
    return step.primitive.name in _COMPARISONS or any(map(_compares, inner))


def _is_zero(var: Any) -> bool:
    return isinstance(var, Literal) and not np.any(var.val)


def _as_real(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"'{name}' is {value!r}, not a number or an array.") from None
    if jnp.iscomplexobj(array):
        raise InputError(f"'{name}' is complex. Models are real.")
    return array.astype(real())
