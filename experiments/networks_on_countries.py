"""Two networks against the default quadratic, on 20 countries.

python experiments/networks_on_countries.py

One network has all its weights trained. The other has as many units as the quadratic has terms,
and only its last layer is fitted.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpea as pea

WEIGHTS = np.random.default_rng(0).standard_normal((860, 40)) * 0.3 / 40**0.5


class Held(pea.Psi):
    def features(self, x):
        units = 20 * (jnp.sqrt(1 + (jnp.asarray(WEIGHTS) @ x) ** 2) - 1)
        return jnp.concatenate([jnp.ones(1), x, units])


jax.config.update("jax_enable_x64", True)
model = pea.models.multicountry(20)
for name, psi in dict(quadratic=None, held=Held(), trained=pea.Network()).items():
    began = time.perf_counter()
    solution = pea.solve(model, psi=psi, time_limit=100)
    took = time.perf_counter() - began
    print(f"{name}: {float(solution.accuracy().log10_mean):.1f} in {took:.0f} s", flush=True)
