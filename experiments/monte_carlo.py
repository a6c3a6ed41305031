"""Bias and coverage of `estimate` on 200 samples of 400 periods from the growth model.

python experiments/monte_carlo.py
"""

import jax
import numpy as np

import jaxpea as pea

jax.config.update("jax_enable_x64", True)
TRUE = dict(rho=0.7, sigma=0.01)
model = pea.models.growth(**TRUE)
solution = pea.solve(model)


def replicate(seed):
    """Each sample is fitted with simulated shocks that are independent of its own."""
    fit = pea.estimate(
        model,
        dict(rho=0.6, sigma=0.013),
        data={"y": solution.simulate(400, seed=seed, burn_in=300)["y"]},
        transform="log, hp",
        free=list(TRUE),
        refine=False,
    )
    return fit.converged, fit.parameters, fit.standard_errors


converged, estimates, errors = jax.jit(jax.vmap(replicate))(np.arange(200))
print(f"{converged.sum()} of {len(converged)} converged.")
print("| parameter | true | bias | spread | coverage of 95% intervals |\n|---|---|---|---|---|")
for name, true in TRUE.items():
    gaps = estimates[name] - true
    covered = np.mean(np.abs(gaps) < 1.96 * errors[name])
    print(f"| {name} | {true} | {gaps.mean():.2g} | {gaps.std():.2g} | {covered:.1%} |")
