"""The benchmark of Azinovic, Gaegauf and Scheidegger (2022): 56 cohorts who hold capital and bonds.

python experiments/two_asset_cohorts.py [--cohorts 56] [--width 32] [--seconds 3600]

Capital cannot be sold short and is costly to adjust, and debt needs it as collateral. ψ has two
arguments and two values for each cohort. The error is theirs: the share by which consumption would
have to change for an Euler equation to hold. At the full size this needs 20 GB, and a GPU.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpea as pea

ALPHA, GAMMA, COST, COLLATERAL = 0.3, 2.0, 0.5, 1 / (1 - 0.11)


def labour(cohorts):
    """A hump up to two thirds of life, which then falls to half of its last level."""
    age, peak, decline = np.arange(cohorts), 2 * cohorts // 3, 5 * cohorts // 6
    hump = 0.6 * (1 + 1.27 * (1 - (2 * np.minimum(age, peak) / cohorts - 1) ** 2))
    return hump * (1 - np.clip((age - peak) / (decline - 1 - peak), 0, 1) / 2)


def economy(cohorts):
    hours = labour(cohorts)

    def adjustment(now, lag):
        return jnp.append(now.k, 0.0) - now.R * jnp.append(0.0, lag.k)

    def equations(p, now, lag, shock, E):
        ratio, moved = lag.k.sum() / hours.sum(), adjustment(now, lag)
        wage, per_util = (1 - ALPHA) * shock.z * ratio**ALPHA, now.c[:-1] ** GAMMA
        bonds = jnp.append(0.0, lag.b) - now.q * jnp.append(now.b, 0.0)
        pledged = (now.q - per_util * E.bond) / COLLATERAL
        return dict(
            interest=now.R - ALPHA * shock.z * ratio ** (ALPHA - 1) - 1 + shock.delta,
            budget=now.c + moved + COST / 2 * moved**2 - wage * hours - bonds,
            capital=pea.complementary(
                now.k, 1 + COST * moved[:-1] - per_util * E.capital - pledged
            ),
            bond=pea.complementary(now.k + COLLATERAL * now.b, pledged),
            clearing=now.b.sum(),
        )

    def expectations(p, now, lead):
        marginal = p.beta * lead.c[1:] ** -GAMMA
        payoff = lead.R * (1 + COST * adjustment(lead, now)[1:])
        return dict(capital=marginal * payoff, bond=marginal)

    shape = np.sin(np.pi * np.arange(1, cohorts) / cohorts)
    return pea.Model(
        equations,
        expectations,
        parameters=dict(beta=0.95 ** (56 / cohorts)),
        steady_state=dict(k=3 * shape, b=0 * shape, c=np.ones(cohorts), R=1.06, q=1 / 1.06),
        shocks=dict(
            z=pea.MarkovChain([0.978, 1.022], [[0.905, 0.095], [0.095, 0.905]]),
            delta=pea.MarkovChain([0.08, 0.11], [[0.972, 0.028], [0.3, 0.7]]),
        ),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in dict(cohorts=56, width=32, seconds=3600).items():
        parser.add_argument(f"--{name}", type=int, default=default)
    asked = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    model, began = economy(asked.cohorts), time.perf_counter()
    network = pea.Network(width=asked.width)
    solution = pea.solve(model, psi=network, time_limit=asked.seconds, throw=False)
    print(
        f"{time.perf_counter() - began:.0f} s on {jax.devices()[0].device_kind}: {solution.message}"
    )
    if solution.converged:
        print(solution.accuracy(units="c"))
