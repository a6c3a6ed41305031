"""The two changes of coordinates between a model's variables and ψ."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.numerics.arrays import epsilon, or_one, take
from jaxpea.numerics.matrices import cholesky, product


class Chart(eqx.Module):
    """w = log(z / centre) where `logged`, and (z - centre) / unit elsewhere."""

    centre: Float[Array, " n"]
    unit: Float[Array, " n"]
    logged: Bool[Array, " n"]

    @classmethod
    def around(cls, centre: Array, unit: Array, logged: Array) -> "Chart":
        """The unit of a logged entry is its centre, so that dz = unit · dw there in every case."""
        return cls(centre, jnp.where(logged, centre, unit), logged)

    def coordinate(self, level: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        ratio = jnp.where(self.logged, level / self.unit, 1)
        return jnp.where(self.logged, jnp.log(ratio), (level - self.centre) / self.unit)

    def level(self, w: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        grown = self.centre * jnp.exp(jnp.where(self.logged, w, 0))
        return jnp.where(self.logged, grown, self.centre + self.unit * w)

    def take(self, index: np.ndarray) -> "Chart":
        return jax.tree.map(lambda part: take(part, index), self)


class Frame(eqx.Module):
    """The affine map that decorrelates a cloud of points and fits it into [-1, 1]^d."""

    centre: Float[Array, " d"]
    matrix: Float[Array, "d d"]

    @classmethod
    def of(cls, points: Float[Array, "points d"]) -> "Frame":
        centred = points - points.mean(axis=0)
        root = cholesky(centred.T @ centred / len(points))
        whiten = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
        return cls._around(points, root, whiten)

    @classmethod
    def principal(cls, points: Float[Array, "points d"]) -> "Frame":
        """Along the principal axes of the points' correlations, the longest first."""
        std = or_one(points.std(axis=0))
        scaled = (points - points.mean(axis=0)) / std
        variances, axes = jnp.linalg.eigh(scaled.T @ scaled / len(points))
        lengths, axes = jnp.sqrt(jnp.maximum(variances[::-1], 100 * epsilon())), axes[:, ::-1]
        return cls._around(points, std[:, None] * axes * lengths, (axes / lengths).T / std)

    @classmethod
    def _around(cls, points: Array, root: Array, whiten: Array) -> "Frame":
        """`whiten` is the inverse of `root`."""
        mean = points.mean(axis=0)
        white = (points - mean) @ whiten.T
        low, high = white.min(axis=0), white.max(axis=0)
        half_width = or_one((high - low) / 2)
        return cls(mean + root @ ((low + high) / 2), whiten / half_width[:, None])

    def __call__(self, w: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        return product(w - self.centre, self.matrix)
