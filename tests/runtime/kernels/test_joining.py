import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpea.runtime.kernels.joining import in_one_kernel


@pytest.mark.parametrize(
    "step, size, joined",
    [
        (lambda x: jnp.sin(x) + x.mean(), 4000, True),
        (lambda x: jnp.sin(x) + x.mean(), 50_000, False),
        (lambda x: jnp.linalg.solve(jnp.eye(8) + jnp.outer(x, x), x), 8, False),
    ],
    ids=["plain", "large", "LAPACK"],
)
def test_a_loop_is_one_kernel_only_if_it_can_be_and_gives_the_same(step, size, joined):
    def loop(x):
        return jax.lax.scan(lambda x, _: (step(x), None), x, length=5)[0]

    x = np.linspace(0, 1, size)
    program = jax.jit(lambda x: in_one_kernel(loop, x)).lower(x)
    assert ("xla_cpu_small_call" in program.as_text()) == joined
    np.testing.assert_allclose(program.compile()(x), loop(x), rtol=1e-12)
