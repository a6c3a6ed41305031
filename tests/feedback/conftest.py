"""Compilation dominates, so the tests share these laws, and one length of orbit for each rule."""

import jax.numpy as jnp
import pytest

import jaxpea as pea


def _motion(p, now, forecast, shock):
    far = forecast[2].y
    feedback = p.b1 * forecast[1].y + p.b2 * (far + p.bend * far**3) * jnp.exp(p.risk * shock.e)
    return dict(y=p.a * now.y + p.wave * jnp.sin(2 * now.y) + feedback + shock.e + shock.s)


@pytest.fixture(scope="session")
def law():
    """Example 2.2 with a Markov chain. It is linear when `wave`, `bend` and `risk` are zero."""
    return pea.feedback.Law(
        _motion,
        start=dict(y=0.1),
        parameters=dict(a=0.1, b1=0.2, b2=1.5, wave=0.1, bend=0.3, risk=0.2, sigma=0.2, top=1e300),
        shocks=dict(
            e=pea.Normal(std=lambda p: p.sigma),
            s=pea.MarkovChain([-0.1, 0.2], [[0.9, 0.1], [0.2, 0.8]]),
        ),
        domain=lambda p, now: now.y < p.top,
    )


@pytest.fixture(scope="session")
def straight(law):
    return law.with_parameters(dict(wave=0.0, bend=0.0, risk=0.0))
