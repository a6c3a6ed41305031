"""Moments of the stationary distribution."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.arrays import by_precision, or_one, safe_sqrt
from jaxpea.compilation import compiled
from jaxpea.dynamics.ergodic import Ergodic
from jaxpea.dynamics.filters import hp_cycle
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import Path
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.tables.display import Display, Frame, Shown
from jaxpea.tables.entries import by_entry

_MOST_UNSOLVED = 0.01


class Moments(Shown, eqx.Module):
    """Moments by variable name. They are NaN for a variable with a unit root.

    Attributes:
        mean: never filtered.
        autocorrelation: the last axis holds the lags 1, 2, ...
        binding: for each constraint, the share of periods in which it binds.
        unsolved: the share of periods that could not be solved and were left out. Above 1%, all
            moments are NaN.
    """

    mean: Values
    std: Values
    autocorrelation: Values
    binding: Values
    unsolved: Float[Array, ""]
    _correlation: Float[Array, "n n"]
    _variables: Layout = eqx.field(static=True)

    @property
    def correlation(self) -> Values:
        """`correlation["c"]["y"]`."""
        layout, matrix = self._variables, self._correlation
        # Splitting the rows first leaves each name's own axes in front of its partner's.
        return Values(
            {
                name: layout.split(jnp.moveaxis(rows, matrix.ndim - 2, -1))
                for name, rows in layout.split(matrix).items()
            }
        )

    def _display(self) -> Display:
        batch, columns = np.shape(self.unsolved), {"mean": self.mean, "std": self.std}
        if all(np.shape(x)[-1] for x in self.autocorrelation.values()):
            first = {name: np.asarray(x)[..., 0] for name, x in self.autocorrelation.items()}
            columns["autocorrelation"] = Values(first)
        notes = []
        if not batch:
            shares = by_entry(self.binding).items()
            notes = [f"The constraint '{n}' binds in {x:.1%} of periods." for n, x in shares]
            if float(self.unsolved) > 0:
                notes.append(f"{100 * float(self.unsolved):.2g}% of periods were left unsolved.")
        frame = Frame.by_name("variable", columns, batch)
        return Display("Moments of the stationary distribution", notes, frame)


class Columns(NamedTuple):
    """Simulated series, beside the first-order solution's variables under the same shocks.

    `loading` holds each series' slope on the variables at the steady state.
    """

    values: Float[Array, "chains t q"]
    solved: Bool[Array, "chains t 1"]
    linear: Float[Array, "chains t n"]
    loading: Float[Array, "q n"] | None = None


class ColumnMoments(NamedTuple):
    mean: Float[Array, " q"]
    covariance: Float[Array, "q q"]
    autocovariance: Float[Array, "lags q"]


def column_moments(
    economy: Economy, columns: Columns, *, lags: int, smoothing: Any = None
) -> ColumnMoments:
    """NaN for a series that has a unit root or is undefined in some period."""
    series, solved, linear, loading = columns
    motion, _, response = economy.linear_motion()
    unit, (covariance, unit_root) = economy.unit, economy.linear_covariance(loading)
    if loading is not None:
        linear = jnp.sum(linear[..., None, :] * loading, axis=-1)
        response, unit = loading @ response, jnp.abs(loading) @ unit
    # Keeping an undefined series out of the arithmetic keeps the others' gradients finite.
    defined = jnp.isfinite(series).all(axis=(0, 1)) & (jnp.mean(~solved) <= _MOST_UNSOLVED)
    series = jnp.where(defined, series, 0)
    mean = _average(series, solved)
    centred = jnp.where(solved, series - mean, 0)

    # The first-order solution's moments are known exactly. Its sampling error under the same
    # shocks is taken out of the estimates, in proportion to each series' slope on it.
    linear_mean = _average(linear, solved)
    linear = jnp.where(solved, linear - linear_mean, 0)
    spread = _average(linear**2, solved)
    moves = ~unit_root & (spread > (by_precision(1e-12, 1e-6) * unit) ** 2)
    slope = jnp.where(moves, _average(linear * centred, solved) / jnp.where(moves, spread, 1), 0)
    mean -= slope * linear_mean
    if smoothing is not None:
        centred = jax.vmap(hp_cycle, (0, None))(centred, smoothing)
        slope = jnp.zeros_like(slope)

    def products(x: Array) -> Array:
        return jnp.einsum("cti,ctj->ij", x, x) / jnp.maximum(solved.sum(), 1)

    exact = response @ covariance @ response.T
    total = products(centred) + jnp.outer(slope, slope) * (exact - products(linear))

    def at_lag(covariance: Array, lag: Array) -> tuple[Array, Array]:
        covariance = motion @ covariance
        pairs = (
            solved & jnp.roll(solved, lag, axis=1) & (np.arange(solved.shape[1]) >= lag)[:, None]
        )
        own, twin = (_average(x * jnp.roll(x, lag, axis=1), pairs) for x in (centred, linear))
        exact = jnp.sum(response @ covariance * response, axis=1)
        return covariance, own + slope**2 * (exact - twin)

    autocovariance = jax.lax.scan(at_lag, covariance, jnp.arange(1, lags + 1))[1]
    has_spread = defined & (~unit_root | (smoothing is not None))
    return ColumnMoments(
        jnp.where(defined & ~unit_root, mean, jnp.nan),
        jnp.where(jnp.outer(has_spread, has_spread), total, jnp.nan),
        jnp.where(has_spread, autocovariance, jnp.nan),
    )


@compiled("lags", "logs")
def moments_of(
    law: LawOfMotion, sample: Ergodic, smoothing: Any, *, lags: int, logs: tuple[str, ...]
) -> Moments:
    economy, variables = law.economy, law.structure.variables
    solved = (sample.path.fault < 0)[..., None]
    unsolved = jnp.mean(~solved, dtype=float)
    series = jnp.where(solved, sample.path.now, economy.steady)
    if logs:
        index = variables.index(logs)
        series = series.at[..., index].set(jnp.log(series[..., index]))
    mean, covariance, autocovariance = column_moments(
        economy, Columns(series, solved, sample.linear), lags=lags, smoothing=smoothing
    )
    has_spread = ~jnp.isnan(jnp.diag(covariance))
    covariance, autocovariance = (
        jnp.where(jnp.isnan(x), 0, x) for x in (covariance, autocovariance)
    )
    std = safe_sqrt(jnp.diag(covariance))
    std = jnp.where(std > by_precision(1e-14, 1e-7) * economy.unit * ~variables.mask(logs), std, 0)
    varies = std > 0
    autocorrelation = jnp.where(varies, autocovariance / or_one(std) ** 2, jnp.nan)
    correlation = covariance / or_one(jnp.outer(std, std))
    by_name = variables.split(jnp.clip(autocorrelation, -1, 1))
    binding = jax.vmap(jax.vmap(lambda path: _binding(law, path)))(sample.path)
    return Moments(
        mean=variables.split(mean),
        std=variables.split(jnp.where(has_spread, std, jnp.nan)),
        autocorrelation=Values({name: jnp.moveaxis(x, 0, -1) for name, x in by_name.items()}),
        binding=Values(
            {
                name: jnp.where(
                    unsolved <= _MOST_UNSOLVED, x.mean((0, 1), float) / (1 - unsolved), jnp.nan
                )
                for name, x in binding.items()
            }
        ),
        unsolved=unsolved,
        _correlation=jnp.where(jnp.outer(varies, varies), jnp.clip(correlation, -1, 1), jnp.nan),
        _variables=variables,
    )


def _average(values: Float[Array, "chains t n"], kept: Array) -> Float[Array, " n"]:
    return jnp.where(kept, values, 0).sum(axis=(0, 1)) / jnp.maximum(kept.sum(), 1)


def _binding(law: LawOfMotion, period: Path) -> Values:
    expected = law.outputs.level(law.forecast(period.point, period.regime))
    inputs = law.economy.inputs(now=period.now, lag=period.lag, shock=period.shock, E=expected)
    binding = law.structure.g.binding(inputs)
    return Values({name: binds & (period.fault < 0) for name, binds in binding.items()})
