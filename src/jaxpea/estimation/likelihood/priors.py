"""Prior distributions, stated as in Dynare by their mean and standard deviation."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, ArrayLike, Float

from jaxpea.errors import InputError, notify, unknown, warn

if TYPE_CHECKING:
    from jaxpea.dynare.estimating import Estimated

Pair = tuple[float, float]

# Of std to the mean's distance from the lower end. Beyond these, rounding swamps the log-gamma
# functions from which a shape is found.
_NARROWEST, _WIDEST = 1e-4, 1e6


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Prior:
    """The prior of one parameter, such as `Prior("beta", 0.5, 0.2)`.

    | shape | `low` | `high` |
    |---|---|---|
    | beta | the lower end, 0 | the upper end, 1 |
    | uniform | the lower end, in place of `mean` and `std` | the upper end |
    | gamma, inv_gamma, inv_gamma2, weibull | where it is shifted to start, 0 | a cut |
    | normal | a cut | a cut |

    `inv_gamma`, or `inv_gamma1`, is for a standard deviation, and `inv_gamma2` for a variance. Both
    allow `std=math.inf`. As in Dynare, a cut does not rescale the density, and `mean` and `std` are
    those before it.
    """

    shape: str
    mean: float
    std: float
    support: Pair
    _parameters: Pair = dataclasses.field(compare=False)

    def __init__(
        self,
        shape: str,
        mean: float | None = None,
        std: float | None = None,
        *,
        low: float | None = None,
        high: float | None = None,
    ) -> None:
        shape = _shape_named(shape)
        mean, std = _number("mean", mean), _number("std", std)
        low, high = _number("low", low), _number("high", high)
        if std is not None and std <= 0:
            raise InputError(
                f"A prior's standard deviation must be positive, not {std:g}. To fix a parameter, "
                "leave it out of those that are estimated."
            )
        if shape == "uniform":
            mean, std, low, high = _uniform_in_full(mean, std, low, high)
        if mean is None or std is None:
            raise InputError(f"A prior of shape {shape} needs a mean and a standard deviation.")
        family = _FAMILIES[shape]
        low = family.support[0] if low is None else low
        high = family.support[1] if high is None else high
        _check(shape, mean, std, low, high)
        fields = dict(shape=shape, mean=mean, std=std, support=(low, high))
        for name, value in (fields | dict(_parameters=family.fit(mean, std, low, high))).items():
            object.__setattr__(self, name, value)

    def log_density(self, x: ArrayLike) -> Float[Array, "..."]:
        """Minus infinity outside the support, where its derivative is zero."""
        x, family, (low, high) = jnp.asarray(x, float), _FAMILIES[self.shape], self.support
        above = x >= low if self.shape in ("normal", "uniform") else x > low
        below = x < high if self.shape == "beta" else x <= high
        inside = above & below & jnp.isfinite(x)
        safe = jnp.where(inside, x, self.mean)
        return jnp.where(inside, family.log_density(safe, *self._parameters, low, high), -jnp.inf)

    def _without_tails(self, tail: float) -> Pair:
        """The support, less this probability at each end of the density before any cut."""
        if not tail:
            return self.support
        from scipy import stats as by_scipy

        (a, b), (low, high), shares = self._parameters, self.support, [tail, 1 - tail]
        first, last = dict(
            beta=lambda: by_scipy.beta.ppf(shares, a, b, low, high - low),
            gamma=lambda: by_scipy.gamma.ppf(shares, a, low, b),
            normal=lambda: by_scipy.norm.ppf(shares, a, b),
            uniform=lambda: by_scipy.uniform.ppf(shares, low, high - low),
            inv_gamma=lambda: low + by_scipy.invgamma.ppf(shares, a, 0, b) ** 0.5,
            inv_gamma2=lambda: by_scipy.invgamma.ppf(shares, a, low, b),
            weibull=lambda: by_scipy.weibull_min.ppf(shares, a, low, b),
        )[self.shape]()
        return max(low, float(first)), min(high, float(last))

    def __repr__(self) -> str:
        usual = _FAMILIES[self.shape].support
        parts = [] if self.shape == "uniform" else [_text(self.mean), _text(self.std)]
        for name, end, default in zip(("low", "high"), self.support, usual, strict=True):
            if end != default:
                parts.append(f"{name}={_text(end)}")
        return f"Prior({self.shape!r}, {', '.join(parts)})"


def prior_of_row(name: str, row: "Estimated") -> Prior | None:
    """The density that Dynare 5.3 gives the row, or None. Its own bounds are not part of it."""
    if row.prior is None:
        return None
    mean, std, low, high, *_ = *row.prior_parameters, None, None, None, None
    # Dynare reads NaN as an empty field.
    mean, std, low, high = (None if x is None or x != x else x for x in (mean, std, low, high))
    try:
        shape = _shape_named(row.prior)
        if shape not in ("beta", "uniform"):
            ends = [low, high] if shape == "normal" else [high]
            if unused := [f"{x:g}" for x in ends if x is not None and math.isfinite(x)]:
                notify(
                    "estimated_params",
                    f"As in Dynare 5.3, the {shape} prior of '{name}' is not cut at "
                    f"{' and '.join(unused)}. To bound it, write the bounds before its shape.",
                )
            low, high = None if shape == "normal" else low, None
        prior = Prior(shape, mean, std, low=low, high=high)
        if not low or shape not in _SHIFTED_OTHERWISE:
            return prior
        moved = prior.mean + _SHIFTED_OTHERWISE[shape] * low
        warn(
            f"The prior of '{name}' starts at {low:g}, and states the mean {prior.mean:g}. "
            f"Dynare 5.3 gives it the mean {moved:g}, and so does jaxpea.",
            UserWarning,
        )
        return Prior(shape, moved, std, low=None if shape == "weibull" else low)
    except InputError as error:
        raise InputError(f"In estimated_params, the prior of '{name}': {error}") from None


# Dynare 5.3 shifts an inverse gamma without allowing for that in its mean, and allows for a
# Weibull's shift without making it. The mean is then off by this multiple of the shift.
_SHIFTED_OTHERWISE = dict(inv_gamma=1, inv_gamma2=1, weibull=-1)


def _shape_named(given: Any) -> str:
    name = str(given).lower().removesuffix("_pdf")
    name = "inv_gamma" if name == "inv_gamma1" else name
    if name not in _FAMILIES:
        raise InputError(unknown("prior shape", str(given), _FAMILIES))
    return name


def _number(name: str, value: Any) -> float | None:
    if value is None:
        return None
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number):
        raise InputError(f"A prior's `{name}` must be a number, not {value!r}.")
    return number


def _text(number: float) -> str:
    return "math.inf" if number == math.inf else repr(number).removesuffix(".0")


def _uniform_in_full(
    mean: float | None, std: float | None, low: float | None, high: float | None
) -> tuple[float, float, float, float]:
    if low is not None and high is not None and mean is None and std is None:
        return (low + high) / 2, (high - low) / math.sqrt(12), low, high
    if mean is not None and std is not None and low is None and high is None:
        return mean, std, mean - math.sqrt(3) * std, mean + math.sqrt(3) * std
    raise InputError(
        "A uniform prior takes either its two ends, `low` and `high`, or its mean and standard "
        "deviation. Give one pair, and leave the other empty."
    )


def _check(shape: str, mean: float, std: float, low: float, high: float) -> None:
    if not low < high:
        raise InputError(f"A prior's lower end, {low:g}, must be below its upper end, {high:g}.")
    if shape in ("beta", "uniform") and math.isinf(high - low):
        raise InputError(f"A {shape} prior needs finite ends, not ({low:g}, {high:g}).")
    if shape != "normal" and math.isinf(low):
        raise InputError(f"A prior of shape {shape} needs a finite lower end, not {low:g}.")
    if math.isinf(std) and not shape.startswith("inv_gamma"):
        raise InputError(
            f"A {shape} prior needs a finite standard deviation. An inverse gamma allows inf."
        )
    # A cut may leave the mean outside, as it does for the tail of a normal.
    least = -math.inf if shape == "normal" else low
    most = high if shape == "beta" else math.inf
    if not least < mean < most:
        raise InputError(
            f"The mean of a prior of shape {shape} must lie within ({least:g}, {most:g}), and "
            f"{mean:g} does not. Change the mean, or the ends `low` and `high`."
        )


def _fit_beta(mean: float, std: float, low: float, high: float) -> Pair:
    widest = math.sqrt((mean - low) * (high - mean))
    if std >= widest:
        raise InputError(
            f"A beta prior on ({low:g}, {high:g}) with the mean {mean:g} needs a standard "
            f"deviation below {widest:.4g}, not {std:g}."
        )
    total, share = (widest / std) ** 2 - 1, (mean - low) / (high - low)
    return total * share, total * (1 - share)


def _fit_gamma(mean: float, std: float, low: float, _high: float) -> Pair:
    return ((mean - low) / std) ** 2, std**2 / (mean - low)


def _fit_inv_gamma(mean: float, std: float, low: float, _high: float) -> Pair:
    """x² is inverse gamma with the shape a and the scale b, so that E x² = b / (a - 1) and
    E x = √b Γ(a - ½) / Γ(a)."""
    from scipy.special import poch

    mean -= low
    if math.isinf(std):
        return 1.0, mean**2 / math.pi
    excess = _shape_for(std / mean, lambda e: 2 * math.log(poch(e + 0.5, 0.5)) - math.log(e))
    return 1 + excess, excess * (mean**2 + std**2)


def _fit_inv_gamma2(mean: float, std: float, low: float, _high: float) -> Pair:
    shape = 2 + ((mean - low) / std) ** 2
    return shape, (mean - low) * (shape - 1)


def _fit_weibull(mean: float, std: float, low: float, _high: float) -> Pair:
    """E xⁿ = scaleⁿ Γ(1 + n / k)."""
    mean -= low
    k = _shape_for(std / mean, lambda k: math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k))
    return k, mean / math.gamma(1 + 1 / k)


def _shape_for(variation: float, log_ratio: Callable[[float], float]) -> float:
    """The shape at which log(E x² / (E x)²), a falling function, gives this std over the mean."""
    from scipy.optimize import brentq

    if not _NARROWEST <= variation <= _WIDEST:
        raise InputError(
            f"A prior of this shape needs a standard deviation between {_NARROWEST:g} and "
            f"{_WIDEST:g} times its mean, not {variation:g} times. Take a gamma prior."
        )
    target, ends = math.log1p(variation**2), (-3 * math.log(_WIDEST), -3 * math.log(_NARROWEST))
    return math.exp(brentq(lambda x: log_ratio(math.exp(x)) - target, *ends))  # pyright: ignore[reportArgumentType]


def _log_beta(x: Array, a: float, b: float, low: float, high: float) -> Array:
    return stats.beta.logpdf(x, a, b, low, high - low)


def _log_gamma(x: Array, shape: float, scale: float, low: float, _high: float) -> Array:
    return stats.gamma.logpdf(x, shape, low, scale)


def _log_inv_gamma(x: Array, shape: float, scale: float, low: float, high: float) -> Array:
    """Its square is inverse gamma."""
    return _log_inv_gamma2((x - low) ** 2, shape, scale, 0, high) + jnp.log(2 * (x - low))


def _log_inv_gamma2(x: Array, shape: float, scale: float, low: float, _high: float) -> Array:
    """Its reciprocal is gamma, and is kept finite, since that density is NaN at infinity."""
    y = jnp.minimum(scale / (x - low), jnp.finfo(x.dtype).max)
    return stats.gamma.logpdf(y, shape) + 2 * jnp.log(y) - math.log(scale)


def _log_weibull(x: Array, k: float, scale: float, low: float, _high: float) -> Array:
    """Its kth power is exponential."""
    y = (x - low) / scale
    return stats.expon.logpdf(y**k) + (k - 1) * jnp.log(y) + math.log(k / scale)


def _log_normal(x: Array, mean: float, std: float, _low: float, _high: float) -> Array:
    return stats.norm.logpdf(x, mean, std)


def _log_uniform(x: Array, _mean: float, _std: float, low: float, high: float) -> Array:
    return jnp.full_like(x, -math.log(high - low))


def _as_stated(mean: float, std: float, _low: float, _high: float) -> Pair:
    return mean, std


class _Family(NamedTuple):
    """`fit` takes the mean, std and ends to the two parameters that `log_density` takes."""

    support: Pair
    fit: Callable[[float, float, float, float], Pair]
    log_density: Callable[[Array, float, float, float, float], Array]


_POSITIVE, _REAL = (0.0, math.inf), (-math.inf, math.inf)
_FAMILIES = dict(
    beta=_Family((0.0, 1.0), _fit_beta, _log_beta),
    gamma=_Family(_POSITIVE, _fit_gamma, _log_gamma),
    normal=_Family(_REAL, _as_stated, _log_normal),
    uniform=_Family(_REAL, _as_stated, _log_uniform),
    inv_gamma=_Family(_POSITIVE, _fit_inv_gamma, _log_inv_gamma),
    inv_gamma2=_Family(_POSITIVE, _fit_inv_gamma2, _log_inv_gamma2),
    weibull=_Family(_POSITIVE, _fit_weibull, _log_weibull),
)
