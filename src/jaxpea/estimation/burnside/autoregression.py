"""The Gaussian vector autoregression that drives Burnside's (1993) economies."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpea.approximation.integration import GaussHermite
from jaxpea.equilibrium.first_order import accumulated_covariance
from jaxpea.errors import InputError
from jaxpea.numerics.arrays import largest
from jaxpea.runtime import compiled, is_traced

_MOST_NODES = 4096


class GaussianVAR(eqx.Module):
    """ξ' = constant + slope · ξ + ε, with ε ~ N(0, covariance). Numbers stand for one dimension."""

    constant: Float[Array, " s"]
    slope: Float[Array, "s s"]
    covariance: Float[Array, "s s"]

    def __init__(self, constant: ArrayLike, slope: ArrayLike, covariance: ArrayLike) -> None:
        self.constant = jnp.atleast_1d(jnp.asarray(constant, float))
        self.slope, self.covariance = (
            jnp.atleast_2d(jnp.asarray(x, float)) for x in (slope, covariance)
        )
        shapes = self.constant.shape, self.slope.shape, self.covariance.shape
        if len(shapes[0]) != 1 or not shapes[1] == shapes[2] == shapes[0] * 2:
            raise InputError(
                f"A VAR needs a vector and two square matrices of its size, not {shapes}."
            )
        parts = self.constant, self.slope, self.covariance
        if is_traced(parts):
            return
        slope, covariance = map(np.asarray, parts[1:])
        if not all(np.isfinite(x).all() for x in parts):
            raise InputError("A VAR's numbers must be finite.")
        if (radius := np.abs(np.linalg.eigvals(slope)).max()) >= 1:
            raise InputError(
                f"The VAR is not stationary: `slope` has a root of modulus {radius:.4g}."
            )
        if (
            not np.allclose(covariance, covariance.T, atol=0)
            or np.linalg.eigvalsh(covariance)[0] <= 0
        ):
            raise InputError("A VAR's `covariance` must be symmetric and positive definite.")

    @property
    def mean(self) -> Float[Array, " s"]:
        return jnp.linalg.solve(jnp.eye(len(self.constant)) - self.slope, self.constant)

    @property
    def stationary_covariance(self) -> Float[Array, "s s"]:
        return accumulated_covariance(self.slope, self.covariance, 20)


class Standardised(eqx.Module):
    """In x = root⁻¹ (ξ - mean), the process is x' = motion · x + a standard normal draw."""

    mean: Float[Array, " s"]
    root: Float[Array, "s s"]
    motion: Float[Array, "s s"]
    spread: Float[Array, "s s"]
    """A lower-triangular root of the stationary covariance of x."""

    @classmethod
    def of(cls, process: GaussianVAR) -> "Standardised":
        if not isinstance(process, GaussianVAR):
            raise InputError(f"`process` must be a GaussianVAR, not {process!r}.")
        return _standardised(process)

    @property
    def sound(self) -> Bool[Array, ""]:
        return largest(self.spread) < 1e3

    def level(self, x: Float[Array, "*batch s"]) -> Float[Array, "*batch s"]:
        return self.mean + x @ self.root.T

    def standard(self, level: Float[Array, "*batch s"]) -> Float[Array, "*batch s"]:
        return (level - self.mean) @ jnp.linalg.inv(self.root).T


@compiled()
def _standardised(process: GaussianVAR) -> Standardised:
    root = jnp.linalg.cholesky(process.covariance)
    motion = jax.scipy.linalg.solve_triangular(root, process.slope @ root, lower=True)
    spread = jnp.linalg.cholesky(accumulated_covariance(motion, jnp.eye(len(root)), 20))
    return Standardised(process.mean, root, motion, spread)


def line_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_hermitenorm

    x, weights = roots_hermitenorm(nodes)
    return x, weights / weights.sum()


def product_rule(nodes: int | None, dimension: int) -> tuple[int, np.ndarray, np.ndarray]:
    """Nodes per dimension, all nodes, and their weights. Unlike `GaussHermite`, it drops none."""
    if nodes is None:
        nodes = {1: 32, 2: 14, 3: 8, 4: 5, 5: 4}.get(dimension, 3 if dimension < 8 else 2)
    if GaussHermite(nodes).count(dimension, 0) > _MOST_NODES or nodes > 200:
        raise InputError(
            f"{nodes} nodes in each of {dimension} dimensions are too many. The limits are 200 in "
            f"one and {_MOST_NODES:,} in all."
        )
    x, weights = line_rule(nodes)
    places = np.indices((nodes,) * dimension).reshape(dimension, -1).T
    return nodes, x[places], weights[places].prod(axis=1)
