"""Two checks of a solution on its own simulations: forecast errors, and stability."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.orthogonality import chi_squared
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.period import Given, solve_period
from jaxpea.dynamics.simulation import Path
from jaxpea.equilibrium.first_order import accumulated_covariance
from jaxpea.numerics.arrays import by_precision, or_one
from jaxpea.numerics.matrices import cholesky
from jaxpea.runtime import tiered


class OrthogonalityTest(eqx.Module):
    """One χ² statistic per chain. For an exact solution each tail holds about 5% of them."""

    statistic: Float[Array, " chains"]
    degrees_of_freedom: Int[Array, " chains"]
    p_value: Float[Array, " chains"]
    lower_tail: Float[Array, ""]
    upper_tail: Float[Array, ""]


@tiered()
def orthogonality_test(law: LawOfMotion, path: Path) -> OrthogonalityTest:
    """den Haan and Marcet (1994): φ - ψ must be uncorrelated with a constant and the state."""
    structure = law.structure

    def moment(today: Path, lead: Array) -> Array:
        phi = structure.phi.flat(law.economy.inputs(now=today.now, lead=lead))
        psi = law.outputs.level(law.forecast(today.point, today.regime))
        error = (phi - psi) / jnp.where(law.outputs.logged, psi, law.outputs.unit)
        constants = jax.nn.one_hot(today.regime, structure.regimes)
        return jnp.kron(error, jnp.concatenate([constants, law.frame(today.point)]))

    def chain(path: Path) -> tuple[Array, Array, Array]:
        moments = jax.vmap(moment)(jax.tree.map(lambda x: x[:-1], path), path.now[1:])
        rounding = jnp.sqrt(jnp.mean(moments**2, axis=0)) < by_precision(1e-13, 1e-6)
        statistic, freedom, p_value = chi_squared(jnp.where(rounding, 0, moments))
        solved = jnp.where((path.fault < 0).all(), 1, jnp.nan)
        return statistic * solved, freedom, p_value * solved

    statistic, freedom, p_value = jax.vmap(chain)(path)
    tails = (
        jnp.nanmean(jnp.where(jnp.isnan(p_value), jnp.nan, x))
        for x in (p_value > 0.95, p_value < 0.05)
    )
    return OrthogonalityTest(statistic, freedom, p_value, *tails)


class Contraction(eqx.Module):
    """Whether the law of motion forgets where it started (Marcet and Marshall 1994, eqs. 30-31).

    Attributes:
        log_lipschitz: E log ρ(u), with ρ(u) the steepest slope of the law over simulated states.
            It depends on the norm. This one makes the first-order solution a contraction.
        lyapunov_exponent: the growth rate of a small displacement along the simulation. No norm
            gives a `log_lipschitz` below it.
    """

    log_lipschitz: Float[Array, ""]
    lyapunov_exponent: Float[Array, ""]

    @property
    def holds(self) -> Bool[Array, ""]:
        return self.log_lipschitz < 0


@tiered()
def contraction_of(law: LawOfMotion, path: Path) -> Contraction:
    structure, economy = law.structure, law.economy
    index = structure.variables.index(structure.core_states.names)
    among_states = structure.states.index(structure.core_states.names)
    chart = law.chart.take(index)
    if not len(index):
        return Contraction(jnp.full((), -jnp.inf), jnp.full((), -jnp.inf))

    def slope(lag: Array, shock: Array, regime: Array) -> Array:
        def motion(w: Array) -> Array:
            given = Given(lag.at[among_states].set(chart.level(w)), shock, regime)
            return chart.coordinate(solve_period(law, given).now[index])

        return jax.jacfwd(motion)(chart.coordinate(lag[among_states]))

    linear = economy.transition[index][:, among_states] * chart.unit / chart.unit[:, None]
    radius = jnp.minimum(jnp.linalg.norm(jnp.linalg.matrix_power(linear, 128)) ** (1 / 128), 1)
    weight = accumulated_covariance(linear.T * 2 / (1 + radius), jnp.eye(len(index)), 10)
    root = cholesky(weight).T
    lags = jax.lax.collapse(path.lag, 0, 2)
    lags = lags[:: max(1, len(lags) // 256)]

    def log_steepest(exogenous: tuple[Array, Array]) -> Array:
        slopes = jax.vmap(slope, (0, None, None))(lags, *exogenous)
        return jnp.log(jnp.linalg.norm(root @ slopes @ jnp.linalg.inv(root), 2, (1, 2)).max())

    def stretch(direction: Array, slope: Array) -> tuple[Array, Array]:
        length = jnp.linalg.norm(slope @ direction)
        return slope @ direction / or_one(length), jnp.log(length)

    own = jax.vmap(slope)(path.lag[0], path.shock[0], path.regime[0])
    growth = jax.lax.scan(stretch, jnp.ones(len(index)), own)[1]
    steepest = jax.lax.map(log_steepest, (path.shock[:, -1], path.regime[:, -1]))
    return Contraction(steepest.mean(), growth[len(growth) // 4 :].mean())
