"""Jobs in a process whose first CPU device passes for a GPU, and whose second is the host.

It prints what ran where, and how often the host waited for the device.
"""

import collections
import json

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)

import jaxpea as pea  # noqa: E402
from jaxpea.runtime import compilation, tiers, width  # noqa: E402

DEVICE = jax.devices()[0]
seen = collections.defaultdict(list)


def on_device(tree):
    arrays = (x for x in jax.tree.leaves(tree) if type(x) is type(EXAMPLE))
    return any(DEVICE in x.devices() for x in arrays)


def waiting(read):
    """Counts one wait for a call that reads from the device, whatever it calls in its turn."""

    def counted(value, *args, **kwargs):
        if not seen["inside"] and on_device(value):
            seen["waits"].append(1)
        seen["inside"].append(1)
        try:
            return read(value, *args, **kwargs)
        finally:
            seen["inside"].pop()

    return counted


def interpreted(self, static, others, translate=tiers.Tiered._interpreted):
    size = width.size_of(self._jitted(()).trace(static, others).jaxpr)
    seen["interpreted"].append([self.__name__, size.is_wide])
    return translate(self, static, others)


def by_xla(self, *arguments, run=compilation.Compiled._by_xla):
    results = run(self, *arguments)
    seen["device" if on_device(results) else "host"].append(self.__name__)
    return results


def stage(self, *arguments, run=tiers.Tiered._in_its_tier):
    seen["stages"].append(self.__name__)
    return run(self, *arguments)


def report(job):
    seen.clear()
    value = job()
    return dict(seen) | {"value": float(value)}


def small():
    return pea.solve(pea.models.growth()).policy({"k": 38.0})["c"]


def wide():
    points = pea.Simulation(chains=100_000, periods=2, burn_in=2)
    return pea.solve(pea.models.growth(), points=points).policy({"k": 38.0})["c"]


@tiers.tiered()
def _sines(x):
    return jnp.sin(jnp.sin(x[:, None] * x)).sum()


def repeated():
    return [_sines(np.linspace(0, 1, 2000)) for _ in range(20)][-1]


EXAMPLE = jnp.zeros(1)
jax.default_backend = lambda: "gpu"
jax.device_get, np.asarray, np.array = map(waiting, (jax.device_get, np.asarray, np.array))
type(EXAMPLE)._value = property(waiting(type(EXAMPLE)._value.fget))
tiers.Tiered._interpreted, tiers.Tiered._in_its_tier = interpreted, stage
compilation.Compiled._by_xla = by_xla
print(json.dumps({job.__name__: report(job) for job in (small, wide, repeated)}))
