"""A traced function as its operations and its constants, which together identify it."""

import hashlib
import re
import uuid
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun


class Listing(NamedTuple):
    operations: list[str]
    constants: list[np.ndarray]

    @classmethod
    def of(cls, closed: ClosedJaxpr) -> "Listing":
        listing = cls([], [])
        _write(listing, closed.jaxpr, closed.consts)
        return listing

    def uses(self, kind: str) -> bool:
        return any(kind in line.partition(" ")[0] for line in self.operations)


def exact_digest(closed: ClosedJaxpr) -> str:
    """Equal only for functions that compute the same values and slopes in the same way.

    A function that calls out of JAX may do anything, so it equals no other.
    """
    listings = [Listing.of(closed)]
    if listings[0].uses("custom_jvp"):
        # A rule for a derivative shows only once it is applied.
        inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in closed.in_avals]  # pyright: ignore[reportAttributeAccessIssue]
        try:
            slopes = jax.make_jaxpr(lambda *x: jax.jvp(jaxpr_as_fun(closed), x, x))(*inputs)
        except Exception:  # The solve reports this, if it needs that derivative.
            return uuid.uuid4().hex
        listings.append(Listing.of(slopes))
    digest = hashlib.sha256()
    for listing in listings:
        if any(map(listing.uses, ("callback", "ffi_call", "custom_vjp"))):
            return uuid.uuid4().hex
        digest.update("\n".join(listing.operations).encode())
        for constant in listing.constants:
            digest.update(constant.tobytes())
    return digest.hexdigest()


def _write(listing: Listing, jaxpr: Jaxpr, captured: Sequence[Any]) -> None:
    numbers: dict[Any, int] = {}

    def name(var: Any) -> str:
        if isinstance(var, Literal):
            listing.constants.append(np.asarray(var.val))
            return var.aval.str_short()
        return f"{numbers.setdefault(var, len(numbers))}:{var.aval.str_short()}"

    listing.constants.extend(map(_plain, captured))
    listing.operations.append(" ".join(["from", *map(name, (*jaxpr.constvars, *jaxpr.invars))]))
    for step in jaxpr.eqns:
        settings = [f"{key}={_text(listing, step.params[key])}" for key in sorted(step.params)]
        words = step.primitive.name, *settings, *map(name, (*step.invars, *step.outvars))
        listing.operations.append(" ".join(words))
    listing.operations.append(" ".join(["gives", *map(name, jaxpr.outvars)]))


def _text(listing: Listing, setting: Any) -> str:
    """An operation's setting. A function within it goes into the listing, before the operation."""
    parts = list(_parts(setting))
    for i, part in enumerate(parts):
        if isinstance(part, ClosedJaxpr):
            _write(listing, part.jaxpr, part.consts)
        elif isinstance(part, Jaxpr):
            _write(listing, part, ())
        elif isinstance(part, np.ndarray | jax.Array):
            listing.constants.append(_plain(part))
        elif not callable(part):
            continue
        parts[i] = type(part).__name__
    return re.sub(r"0x[0-9a-f]+", "", repr(parts))


def _parts(setting: Any) -> Iterator[Any]:
    if isinstance(setting, tuple | list):
        yield len(setting)
        for item in setting:
            yield from _parts(item)
    else:
        yield setting


def _plain(constant: Any) -> np.ndarray:
    is_key = jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant)
