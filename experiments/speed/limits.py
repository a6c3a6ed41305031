"""The simulation and the regression, against what this machine can do."""

import jax
import jax.numpy as jnp
import numpy as np
from speed import timing

import jaxpea as pea
from jaxpea.approximation.regression import Projection
from jaxpea.dynamics.simulation import simulate
from jaxpea.runtime.compilation import compiled

PERIODS, POINTS, TERMS = 2000, 3000, 231


@compiled()
def _simulated(law, starts, shocks):
    regimes = jnp.zeros(PERIODS, jnp.int32)
    return jax.vmap(lambda start, u: simulate(law, start, u, regimes).now, out_axes=1)(
        starts, shocks
    )


@compiled()
def _bare(starts, shocks):
    """The growth model under a fixed log-linear rule: no ψ, no checks, one value kept."""

    def advance(state, shock):
        k, z = state[0], 0.95 * state[1] + 0.01 * shock
        log_k = jnp.log(k / 38)
        k = 3.7 * jnp.exp(z + 0.36 * log_k) + 0.975 * k - 2.75 * jnp.exp(0.46 * log_k + 0.35 * z)
        return (k, z), k

    return jax.lax.scan(advance, tuple(starts.T), shocks[..., 0].T)[1]


@compiled()
def _regression(features):
    return Projection.onto(features, jnp.ones((1, 1, 1)), 1e-10 * np.eye(TERMS), normal=True)


def run(_):
    law, rng = pea.solve(pea.models.growth())._law, np.random.default_rng(0)
    timing.header("job", "jaxpea", "limit", "ratio")
    for chains in (1, 64):
        data = np.tile([38.0, 0.0], (chains, 1)), rng.normal(size=(chains, PERIODS, 1))
        data, steps = jax.device_put(data), chains * PERIODS / 1e9
        ours = timing.warm(lambda data=data: _simulated(law, *data), 0.5) / steps
        bare = timing.warm(lambda data=data: _bare(*data), 0.5) / steps
        name = f"a period of `growth`, {chains} chain{'s' * (chains > 1)}"
        timing.row(name, f"{ours:.0f} ns", f"{bare:.0f} ns", f"{ours / bare:.1f}")
    features, square = (jnp.asarray(rng.normal(size=x)) for x in ((POINTS, TERMS), (1500, 1500)))
    # The Gram matrix, and the product with its inverse, take 2 n k² operations each.
    ours = 4 * (POINTS + TERMS) * TERMS**2 / timing.warm(lambda: _regression(features), 1) / 1e9
    peak = 2 * len(square) ** 3 / timing.warm(lambda: square @ square, 1) / 1e9
    name = f"a regression, {POINTS:,} points and {TERMS} terms"
    timing.row(name, f"{ours:.0f} GFLOP/s", f"{peak:.0f} GFLOP/s", f"{peak / ours:.1f}")
