"""The long-run covariance of a time series."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpea.errors import InputError, require_count
from jaxpea.numerics.arrays import or_one
from jaxpea.runtime import tiered


def newey_west(series: ArrayLike, *, lags: int | Array | None = None) -> Float[Array, "q q"]:
    """Σ_j (1 - |j| / (lags + 1)) Γ_j, for a series in each column (Newey and West 1987).

    The columns are centred. By default `lags` grows with their persistence.
    """
    x = jnp.asarray(series, float)
    if x.ndim not in (1, 2) or len(x) < 2:
        raise InputError(f"`series` needs a row for each period, and has shape {x.shape}.")
    if lags is not None and not isinstance(lags, Array):
        require_count("lags", lags, 0)
    return _newey_west(x, lags)


@tiered()
def _newey_west(series: Array, lags: int | Array | None) -> Float[Array, "q q"]:
    x = (series - series.mean(axis=0)).reshape(len(series), -1)
    lags = automatic_lags(x) if lags is None else lags
    # A convolution, so that the count of lags can depend on the data inside jit.
    size = 2 * len(x)
    distance = jnp.minimum(jnp.arange(size), size - jnp.arange(size))
    kernel = jnp.fft.rfft(jnp.maximum(0, 1 - distance / (lags + 1)))
    smoothed = jnp.fft.irfft(kernel[:, None] * jnp.fft.rfft(x, size, axis=0), size, axis=0)
    product = x.T @ smoothed[: len(x)] / len(x)
    return (product + product.T) / 2


def automatic_lags(series: Float[Array, "t q"]) -> Array:
    """The plug-in bandwidth for AR(1) columns of equal weight, up to a quarter of the sample."""
    x = series - series.mean(axis=0)
    rho = jnp.clip(jnp.sum(x[1:] * x[:-1], axis=0) / or_one(jnp.sum(x**2, axis=0)), -0.97, 0.97)
    curvature = jnp.mean((2 * rho / (1 - rho**2)) ** 2)
    return jnp.clip(jnp.floor((1.5 * curvature * len(x)) ** (1 / 3)), 1, len(x) // 4).astype(int)
