"""Coefficients in the basis of the papers: 1, log k, log z, (log k)², and so on."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import comb

from jaxpea.approximation.coordinates import Chart
from jaxpea.approximation.polynomials import Chebyshev, Polynomial, Powers
from jaxpea.learning.environment import Basis
from jaxpea.learning.perceived import PerceivedLaw
from jaxpea.numerics.arrays import or_one, safe_sqrt


def plain_powers(law: PerceivedLaw) -> np.ndarray | None:
    """The exponents of each monomial, if ψ is a polynomial."""
    if not isinstance(law.psi, Polynomial | Chebyshev):
        return None
    return _ordered(law.psi.exponents(law.structure.arguments.size))


@functools.cache
def _ordered(exponents: Powers) -> np.ndarray:
    """With every lower power that a shift of the origin brings. Pure powers lead each degree."""
    d = len(exponents[0])
    terms = {
        lower for top in exponents for lower in itertools.product(*(range(n + 1) for n in top))
    }
    terms |= {tuple(int(i == j) for j in range(d)) for i in range(d)}
    order = sorted(terms, key=lambda t: (sum(t), np.count_nonzero(t), [-n for n in t]))
    # JAX remembers how it converted an array of int64, also after the precision has changed.
    return np.array(order, np.int32).reshape(len(order), d)


def origin_and_unit(chart: Chart) -> tuple[Array, Array]:
    """log |z| where `logged`, and z elsewhere, is origin + unit · coordinate."""
    size = jnp.abs(jnp.where(chart.logged, chart.centre, 1))
    return jnp.where(chart.logged, jnp.log(size), chart.centre), jnp.where(
        chart.logged, 1, chart.unit
    )


def monomials(powers: np.ndarray, x: Float[Array, "*batch d"]) -> Float[Array, "*batch plain"]:
    return _powers_of(x, powers).prod(axis=-1)


def _powers_of(x: Array, powers: np.ndarray) -> Array:
    # A table of whole powers has a derivative at zero, which x**powers lacks.
    table = jnp.stack([x**n for n in range(powers.max(initial=0) + 1)], axis=-1)
    return table[..., np.arange(powers.shape[-1]), powers]


def basis_of(law: PerceivedLaw) -> Basis:
    """A family that is no polynomial shows the coefficients of its own features."""
    powers, (level, size) = plain_powers(law), origin_and_unit(law.outputs)
    if powers is None:
        return Basis(law.whitening, jnp.ones_like(size), jnp.zeros(law.coefficients.shape[1:]))
    origin, unit = origin_and_unit(law.inputs)
    # Expand the features around their centre, where that is well conditioned, then move the origin.
    step = 1 / or_one(safe_sqrt(jnp.sum(law.frame.matrix**2, axis=0)))
    nodes = np.random.default_rng(0).uniform(-1, 1, (3 * len(powers), len(origin)))
    design = np.prod(nodes[:, None] ** powers, axis=-1)
    local = np.linalg.pinv(design) @ jax.vmap(law.features)(law.frame.centre + step * nodes)
    used = jnp.any(law.frame.matrix != 0, axis=0)
    local = jnp.where((used | (powers == 0)).all(axis=1)[:, None], local, 0)
    centre, width = origin + unit * law.frame.centre, unit * step
    lower, upper = powers[:, None], powers[None]
    shift = _powers_of(-centre, np.maximum(upper - lower, 0)).prod(axis=-1)
    shift *= np.prod(comb(upper, lower), axis=-1) / monomials(powers, width)

    slopes = size * law.known / unit[:, None]
    fixed = jnp.vstack([level - origin @ slopes, slopes])
    return Basis(shift @ local, size, jnp.pad(fixed, ((0, len(powers) - len(fixed)), (0, 0))))


def in_logs(labels: tuple[str, ...], logged: Array) -> list[str]:
    """Names, as `log(k)` where the logarithm is used. In a batch, the first model's choice."""
    first = np.asarray(logged)[(0,) * (logged.ndim - 1)]
    return [f"log({name})" if log else name for name, log in zip(labels, first, strict=True)]


def term_names(law: PerceivedLaw) -> tuple[str, ...]:
    powers = plain_powers(law)
    if powers is None:
        return tuple(f"feature {i}" for i in range(law.whitening.shape[-1]))
    names = in_logs(law.structure.arguments.labels, law.inputs.logged)
    return tuple(
        "*".join(x + f"^{n}" * (n > 1) for x, n in zip(names, term, strict=True) if n) or "1"
        for term in powers.tolist()
    )
