"""Rewrite a traced function so that each kink is a `max` or a `min`, however it was spelled.

`clip`, `relu` and `abs` are kinks on their face. What a comparison or a `sign` decides is a kink if
algebra shows that its two sides meet where it switches. Anything else is left as it was.
"""

import functools
import itertools
import operator
import os
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var

from jaxpea.equilibrium.algebra import Sum
from jaxpea.equilibrium.bounds import KINKS

# JAX's other functions stay closed, since smooth ones such as `softplus` hold a `max` or an `abs`.
_OPENED = {"_where", "clip", "relu", "relu6", "leaky_relu", "hard_tanh"}
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# The values of each switch where its gap is negative, zero and positive.
_SWITCHES = dict(gt=(0, 0, 1), ge=(0, 1, 1), lt=(0, 0, 1), le=(0, 1, 1), sign=(-1, 0, 1))
_SPELLINGS = {*KINKS, *_SWITCHES, "abs", "clamp", "heaviside"}
# These give a number wherever their operands are numbers.
_TOTAL = {*KINKS, "exp", "tanh", "add", "sub", "mul", "neg", "reduce_sum", "dot_general"}
_TOTAL |= {"slice", "squeeze", "reshape", "broadcast_in_dim", "convert_element_type"}
# A longer sum counts as one quantity, so that products of sums cannot grow without end.
_MOST_TERMS = 64
_KEEPS_SLOPE = "jaxpea_keeps_slope"
_ZERO, _ONE = Sum.constant(0), Sum.constant(1)


def with_plain_kinks(closed: ClosedJaxpr, varying: Sequence[bool]) -> ClosedJaxpr:
    """The same function, or `closed` itself if it hides no kink in its `varying` inputs."""
    if not any(varying) or not any(_may_kink(x) and _name(x) not in KINKS for x in closed.eqns):
        return closed
    opened = _Writer(closed)
    opened.outputs = opened.spliced(closed.jaxpr, opened.constants, closed.jaxpr.invars)
    rewriter = _Rewriter(opened.closed(), varying)
    kinks = sum(_name(step) in KINKS for step in closed.eqns)
    found = sum(_name(step) in KINKS for step in rewriter.steps)
    return rewriter.closed() if found > kinks else closed


def keeping_slope(indicator: Any) -> Any:
    """A kink that this decides has, at a tie, the slope of the side taken, and not half of each."""
    with jax.named_scope(_KEEPS_SLOPE):
        return jnp.ones((), indicator.dtype) * indicator


def _name(step: Any) -> str:
    is_heaviside = step.params.get("name") == "heaviside" and _is_jax(step.params.get("jaxpr"))
    return "heaviside" if is_heaviside else step.primitive.name


def _is_jax(function: Any) -> bool:
    return bool(function) and str(function.jaxpr.debug_info.func_filename).startswith(_JAX_FOLDER)


def _body(step: Any) -> ClosedJaxpr | None:
    """The function that a step calls, if it should be opened. A user's rule for a slope is kept."""
    if step.primitive.name not in ("jit", "custom_jvp_call") or step.effects:
        return None
    body = step.params.get("jaxpr") or step.params["call_jaxpr"]
    if _is_jax(body):
        return body if body.jaxpr.debug_info.func_name in _OPENED else None
    return body if step.primitive.name == "jit" and any(map(_may_kink, body.eqns)) else None


def _may_kink(step: Any) -> bool:
    return _name(step) in _SPELLINGS or _body(step) is not None


class _Writer:
    """A new list of steps on the inputs of a function."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self._jaxpr, self.steps, self.outputs = closed.jaxpr, [], []
        self._captured = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
        self.constants = list(self._captured)

    def closed(self) -> ClosedJaxpr:
        parts = dict(constvars=list(self._captured), eqns=self.steps, outvars=self.outputs)
        return ClosedJaxpr(self._jaxpr.replace(**parts), list(self._captured.values()))

    def spliced(self, jaxpr: Any, constants: Sequence[Any], operands: Sequence[Any]) -> list[Any]:
        """Append a function's steps, with its calls opened, and give its results."""
        new = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))
        for step in jaxpr.eqns:
            given = _renamed(step.invars, new)
            if (body := _body(step)) is not None:
                results = self.called(body, given)
            else:
                results = [Var(var.aval) for var in step.outvars]
                self.steps.append(step.replace(invars=given, outvars=results))
            new.update(zip(step.outvars, results, strict=True))
        return _renamed(jaxpr.outvars, new)

    def called(self, function: ClosedJaxpr, operands: Sequence[Any]) -> list[Any]:
        constants = [Var(var.aval) for var in function.jaxpr.constvars]
        self._captured.update(zip(constants, function.consts, strict=True))
        return self.spliced(function.jaxpr, constants, operands)


def _renamed(values: Sequence[Any], new: dict[Any, Any]) -> list[Any]:
    return [x if isinstance(x, Literal) else new.get(x, x) for x in values]


class _Cases(NamedTuple):
    """A value where the `gap` is negative, zero and positive."""

    gap: Sum
    below: Sum
    at: Sum
    above: Sum

    def along(self, gap: Sum) -> tuple[Sum, Sum, Sum] | None:
        """The three values, if this other gap is the same switch."""
        ratio = self.gap.over(gap)
        if ratio is None or not ratio.number:
            return None
        return self[1:] if ratio.number > 0 else (self.above, self.at, self.below)


class _Rewriter(_Writer):
    """Follows the steps, and knows each value as a sum, and by cases if a switch decides it."""

    def __init__(self, closed: ClosedJaxpr, varying: Sequence[bool]) -> None:
        super().__init__(closed)
        self._varying = set(itertools.compress(closed.jaxpr.invars, varying))
        self._partial: set[Any] = set()
        self._jumps: set[Any] = set()
        self._keeping_slope: list[Sum] = []
        self._quantities: list[Any] = []
        self._sums: dict[Any, Sum] = {}
        self._cases: dict[Any, _Cases] = {}
        self._by_sum: dict[tuple[Sum, tuple[int, ...]], Any] = {}
        self._kinks: dict[Sum, tuple[int, list[Sum]]] = {}
        self._by_step: dict[Any, Sum] = {}
        readers, new = defaultdict(set), {}
        for step in closed.eqns:
            for var in step.invars:
                readers[id(var)].add(_name(step))
        for var in closed.jaxpr.outvars:
            readers[id(var)].add("output")
        for step in closed.eqns:
            renamed = step.replace(invars=_renamed(step.invars, new))
            first = len(self.steps)
            self.steps.append(renamed)
            self._follow(renamed)
            if len(step.outvars) == 1 and (result := step.outvars[0]) in self._varying:
                new[result] = self._as_kink(renamed, readers[id(result)]) or result
                for added in self.steps[first + 1 :]:
                    self._follow(added)
                if result in self._cases:
                    self._cases[new[result]] = self._cases[result]
        self.outputs = _renamed(closed.jaxpr.outvars, new)

    def _follow(self, step: Any) -> None:
        """Note what a step's results are."""
        if _any_in(step.invars, self._varying):
            self._varying.update(step.outvars)
            if _name(step) not in _TOTAL or _any_in(step.invars, self._partial):
                self._partial.update(step.outvars)
        if len(step.outvars) != 1:
            return
        result, operands = step.outvars[0], [self._sum(x) for x in step.invars]
        if (value := _arithmetic(step, operands)) is None:
            # A formula that is written twice is one quantity. Functions compare by identity.
            settings = [(k, id(x) if _is_opaque(x) else repr(x)) for k, x in step.params.items()]
            key = step.primitive, *settings, *operands, *(x.aval.shape for x in step.invars)
            value = self._by_step.setdefault(key, self._sum(result))
        self._sums[result] = value
        if _name(step) in KINKS:
            self._kinks[value] = 1 if _name(step) == "max" else -1, operands
        self._by_sum.setdefault((value, result.aval.shape), result)

    def _sum(self, var: Any) -> Sum:
        if isinstance(var, Literal) and not np.ndim(var.val) and np.isfinite(var.val):
            return Sum.constant(float(var.val))
        key = id(var) if isinstance(var, Literal) else var
        if key not in self._sums:
            self._sums[key] = Sum.quantity(len(self._quantities))
            self._quantities.append(var)
        return self._sums[key]

    def _as_kink(self, step: Any, readers: set[str]) -> Any:
        """The step's result as a `max` or a `min`, or None if no kink arises here."""
        result, name = step.outvars[0], _name(step)
        is_real = jnp.issubdtype(result.aval.dtype, jnp.floating)
        if name == "abs" and is_real and step.invars[0].aval.dtype == result.aval.dtype:
            # log |x| has a pole and no kink, and JAX's normal distribution function is smooth.
            is_hidden = readers <= {"log", *_SWITCHES} or readers == {"erfc", "lt"}
            return None if is_hidden else self._apply(_abs, result, step.invars)
        if name == "clamp" and is_real:
            return self._apply(_clamp, result, step.invars)
        cases, joins = self._by_cases(step)
        if cases is None:
            return None
        self._cases[result] = cases
        if _KEEPS_SLOPE in str(step.source_info.name_stack):
            self._keeping_slope.append(cases.gap)
        if not joins:
            return None
        if is_real and (slope := self._slope(cases) or self._slope_at_second_limit(cases)):
            kink = self._kink(step, cases, slope)
            if not any(map(cases.along, self._keeping_slope)):
                return kink
            excess = cases.at - Sum.constant(0.5) * (cases.below + cases.above)
            parts = [kink, self._value(cases.gap, step), self._value(excess, step)]
            return self._apply(lambda x, gap, y: x + jnp.where(gap == 0, y, 0), result, parts)
        self._jumps.add(result)
        return None

    def _by_cases(self, step: Any) -> tuple[_Cases | None, bool]:
        """And whether the step makes or reads a jump, or joins two kinks of one switch."""
        name, operands = _name(step), [self._sum(x) for x in step.invars]
        if name == "heaviside":
            return _Cases(operands[0], _ZERO, operands[1], _ONE), True
        if name in _SWITCHES:
            gap = functools.reduce(operator.sub, operands)
            values = map(Sum.constant, _SWITCHES[name])
            return _Cases(-gap if name in ("lt", "le") else gap, *values), True
        switched = [x for x in step.invars if _any_in([x], self._cases)]
        if not switched:
            return None, False
        leader = max(switched, key=self._jumps.__contains__)
        gap = self._cases[leader].gap
        own = [
            self._cases[x].along(gap) if _any_in([x], self._cases) else None for x in step.invars
        ]
        columns = (three or (whole,) * 3 for three, whole in zip(own, operands, strict=True))
        below, at, above = (_arithmetic(step, row) for row in zip(*columns, strict=True))
        if below is None or at is None or above is None:
            return None, False
        return _Cases(gap, below, at, above), leader in self._jumps or sum(map(bool, own)) > 1

    def _slope(self, cases: _Cases) -> Sum | None:
        """The difference of the two sides over the gap, if they meet and both pass the tie's value.

        It must be defined everywhere: x log x is a multiple of x, but only where x is positive.
        """
        slope, tie = ((x - cases.below).over(cases.gap) for x in (cases.above, cases.at))
        if slope is None or tie is None or not slope.terms:
            return None
        factors = [self._quantities[number] for number, _ in slope.factors | tie.factors]
        return None if _any_in(factors, self._partial) else slope

    def _slope_at_second_limit(self, cases: _Cases) -> Sum | None:
        """As in where(x > 1, 1, max(x, 0)), whose sides meet because its limits are in order."""
        for kink, limit in itertools.permutations([cases.below, cases.above]):
            sign, sides = self._kinks.get(kink, (0, []))
            for free, bound in itertools.permutations(sides, 2):
                slope = self._slope(
                    _Cases(cases.gap, *(free if x == kink else x for x in cases[1:]))
                )
                in_order = sign * ((limit - bound).number or 0) > 0
                if in_order and slope and sign * (slope.number or 0) < 0:
                    return slope
        return None

    def _kink(self, step: Any, cases: _Cases, slope: Sum) -> Any:
        def built(function: Callable[..., Any], *sums: Sum) -> Any:
            return self._apply(function, step.outvars[0], [self._value(x, step) for x in sums])

        if slope.number:
            return built(jnp.maximum if slope.number > 0 else jnp.minimum, cases.above, cases.below)
        # The slope may have either sign, so the kink is that of the gap.
        if len(cases.below.terms) <= len(cases.above.terms):
            return built(
                lambda x, k, gap: x + k * jnp.maximum(0, gap), cases.below, slope, cases.gap
            )
        return built(lambda x, k, gap: x - k * jnp.minimum(0, gap), cases.above, slope, cases.gap)

    def _value(self, wanted: Sum, step: Any) -> Any:
        """A number, a value that the function has already, or else one that is worked out."""
        if wanted.number is not None:
            return wanted.number
        result = step.outvars[0]
        known = [x for x in step.invars if self._sum(x) == wanted]
        known += [self._by_sum.get((wanted, shape)) for shape in (result.aval.shape, ())]
        if found := [x for x in known if x is not None]:
            return found[0]
        numbers = sorted({number for number, _ in wanted.factors})

        def total(*values: Any) -> Any:
            value, terms = dict(zip(numbers, values, strict=True)), []
            for product, coefficient in wanted.terms:
                factors = [value[n] if power == 1 else value[n] ** power for n, power in product]
                factors += [coefficient] * (coefficient != 1 or not factors)
                terms.append(functools.reduce(operator.mul, factors))
            return functools.reduce(operator.add, terms)

        return self._apply(total, result, [self._quantities[number] for number in numbers])

    def _apply(self, function: Callable[..., Any], like: Any, operands: Sequence[Any]) -> Any:
        """Append a function of values and numbers, with a result of this one's shape and type."""
        shape, dtype = like.aval.shape, like.aval.dtype
        traced = [x for x in operands if not isinstance(x, int | float)]

        def on_traced(*values: Any) -> Any:
            given = (x if x.dtype == dtype else x.astype(dtype) for x in values)
            result = function(*(x if isinstance(x, int | float) else next(given) for x in operands))
            return jnp.broadcast_to(result, shape)

        kinds = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in traced]
        return self.called(jax.make_jaxpr(on_traced)(*kinds), traced)[0]


def _abs(x: Any) -> Any:
    return jnp.maximum(-x, x)


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return jnp.minimum(high, jnp.maximum(low, x))


def _any_in(values: Sequence[Any], among: Container[Any]) -> bool:
    return any(not isinstance(x, Literal) and x in among for x in values)


def _is_opaque(setting: Any) -> bool:
    """Whether its `repr` may leave out something on which a result depends."""
    if isinstance(setting, tuple):
        return any(map(_is_opaque, setting))
    return not isinstance(setting, int | float | str | np.integer | np.dtype | None)


def _arithmetic(step: Any, operands: Sequence[Sum]) -> Sum | None:
    """A step's result from its operands, if it is a short sum of products in them."""
    value, result = None, step.outvars[0].aval
    is_real, is_truth = jnp.issubdtype(result.dtype, jnp.floating), result.dtype == np.bool_
    match _name(step), *operands:
        case "add", a, b:
            value = a + b
        case "sub", a, b:
            value = a - b
        case "neg", a:
            value = -a
        case "mul", a, b:
            value = a * b
        case "square", a:
            value = a * a
        case "integer_pow", a if 0 <= step.params["y"] <= 3:
            value = functools.reduce(operator.mul, [a] * step.params["y"], _ONE)
        case "div", a, b if is_real and len(b.terms) == 1:
            value = a * b.reciprocal()
        case "not", a if is_truth:
            value = _ONE - a
        case "select_n", which, *choices if which.number in range(len(choices)):
            value = choices[int(which.number or 0)]
        case "broadcast_in_dim", a if not step.invars[0].aval.shape:
            value = a
        case "convert_element_type", a:
            source = step.invars[0].aval.dtype
            is_whole = jnp.issubdtype(source, jnp.integer)
            value = a if np.can_cast(source, result.dtype) or (is_real and is_whole) else None
    return value if value is not None and len(value.terms) <= _MOST_TERMS else None
